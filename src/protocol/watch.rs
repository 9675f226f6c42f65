//! The events that `watch` can show, and their lines, which are in memcached's format.

use std::fmt;
use std::io::Write;
use std::net::SocketAddr;

use super::escape::{self, Escaped};
use super::reply::numbers::{MAX_NUMBER_BYTES, push_number};
use crate::append::Appender;
use crate::clock::Now;
use crate::store::{ClassId, Evicted, MAX_KEY_BYTES};

/// A set of the kinds of event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Topics(pub u8);

impl Topics {
    /// Reads.
    pub const FETCHERS: Self = Self(1);
    /// Writes of values.
    pub const MUTATIONS: Self = Self(2);
    /// Deletes.
    pub const DELETIONS: Self = Self(4);
    /// Evictions.
    pub const EVICTIONS: Self = Self(8);
    /// Connections that open and close.
    pub const CONNECTIONS: Self = Self(16);

    /// Parses one word after `watch`.
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"fetchers" => Self::FETCHERS,
            b"mutations" => Self::MUTATIONS,
            b"deletions" => Self::DELETIONS,
            b"evictions" => Self::EVICTIONS,
            b"connevents" => Self::CONNECTIONS,
            // These topics cover memcached's internals and its proxy. They are accepted, but have
            // no events here.
            b"sysevents" | b"rawcmds" | b"proxyreqs" | b"proxyevents" | b"proxyuser" => {
                Self::default()
            }
            _ => return None,
        })
    }

    /// Returns the topics that are in either set.
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Returns whether the two sets have a topic in common.
    #[inline]
    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// The text that starts every line of the same moment: the timestamp, and the `gid=` that comes
/// before the line's number.
pub struct LineStart {
    bytes: [u8; 48],
    len: usize,
}

impl LineStart {
    /// Formats the start of the lines for events that happen at `now`.
    pub fn new(now: Now) -> Self {
        let (mut bytes, mut len) = ([0; 48], 0);
        let (mut seconds, mut millis) = (itoa::Buffer::new(), itoa::Buffer::new());
        // Adding 1000 and dropping the first digit keeps the leading zeros.
        let millis = &millis.format(1000 + now.unix_ms() % 1000)[1..];
        for part in [
            "ts=",
            seconds.format(now.unix_seconds()),
            ".",
            millis,
            "000 gid=",
        ] {
            bytes[len..][..part.len()].copy_from_slice(part.as_bytes());
            len += part.len();
        }
        Self { bytes, len }
    }

    #[inline(always)]
    fn begin_line<'a>(&self, out: &'a mut Vec<u8>, number: u64, more_bytes: usize) -> Appender<'a> {
        let mut line = Appender::new(out, self.bytes.len() + MAX_NUMBER_BYTES + more_bytes);
        line.push_part(&self.bytes, self.len);
        push_number(&mut line, b"", number);
        line
    }
}

/// What a read has found.
#[derive(Clone, Copy)]
pub enum ReadStatus {
    /// An item of this class, whose value has this length.
    Found(ClassId, usize),
    NotFound,
    Expired,
}

/// A read, as a watcher sees it. Reads far outnumber the other events, so their lines are written
/// without `fmt`, for speed.
#[derive(Clone, Copy)]
pub struct ReadEvent<'a> {
    pub key: &'a [u8],
    pub status: ReadStatus,
}

impl ReadEvent<'_> {
    /// Appends the read's line. `number` is the line's `gid`, and `descriptor` is the socket that
    /// the read came from.
    #[inline(always)]
    pub fn write_line(&self, out: &mut Vec<u8>, start: &LineStart, number: u64, descriptor: i32) {
        const MAX_BYTES: usize = 80 + 3 * MAX_KEY_BYTES + 3 * MAX_NUMBER_BYTES;
        let mut line = start.begin_line(out, number, MAX_BYTES);
        line.push(b" type=item_get key=");
        escape::push_fully(&mut line, self.key);
        let mut value_len = 0;
        match self.status {
            ReadStatus::Found(class, len) => {
                push_number(&mut line, b" status=found clsid=", class.index() as u64 + 1);
                value_len = len;
            }
            ReadStatus::NotFound => line.push(b" status=not_found clsid=0"),
            ReadStatus::Expired => line.push(b" status=expired clsid=0"),
        }
        push_number(&mut line, b" cfd=", descriptor.unsigned_abs());
        push_number(&mut line, b" size=", value_len as u64);
        line.push(b"\n");
        line.finish();
    }
}

/// Any event other than a read. `Display` writes the part of its line that follows the timestamp
/// and the `gid`.
pub enum WatchEvent<'a> {
    Store {
        key: &'a [u8],
        status: &'static str,
        command: &'static str,
        /// The seconds that the item has to live, or 0 if it never expires.
        ttl_seconds: u64,
        /// The item's size class, or `None` if nothing was stored.
        class: Option<ClassId>,
        value_len: usize,
        descriptor: i32,
    },
    Delete {
        key: &'a [u8],
        command: &'static str,
        class: ClassId,
        value_len: usize,
    },
    Eviction(&'a Evicted),
    Connection {
        /// The client's address, or `None` on a Unix socket.
        address: Option<SocketAddr>,
        /// The reason why the connection has closed, or `None` if it has just opened.
        closed_for: Option<&'static str>,
        descriptor: i32,
    },
    TlsError {
        descriptor: i32,
        message: &'a dyn fmt::Display,
    },
}

impl WatchEvent<'_> {
    /// Appends the event's line, with `number` as its `gid`.
    pub fn write_line(&self, out: &mut Vec<u8>, start: &LineStart, number: u64) {
        writeln!(start.begin_line(out, number, 0).finish(), " {self}")
            .expect("a Vec takes every write");
    }

    /// Returns the topic that the event belongs to.
    pub fn topic(&self) -> Topics {
        match self {
            Self::Store { .. } => Topics::MUTATIONS,
            Self::Delete { .. } => Topics::DELETIONS,
            Self::Eviction(_) => Topics::EVICTIONS,
            Self::Connection { .. } | Self::TlsError { .. } => Topics::CONNECTIONS,
        }
    }
}

impl fmt::Display for WatchEvent<'_> {
    #[rustfmt::skip]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |class: Option<ClassId>| class.map_or(0, |class| class.index() + 1);
        match *self {
            Self::Store { key, status, command, ttl_seconds, class, value_len, descriptor } => {
                let (key, class) = (Escaped::fully(key), number(class));
                write!(f, "type=item_store key={key} status={status} cmd={command} ttl={ttl_seconds} clsid={class} cfd={descriptor} size={value_len}")
            }
            Self::Delete { key, command, class, value_len } => {
                write!(f, "type=deleted key={} cmd={command} clsid={class} size={value_len}", Escaped::fully(key))
            }
            Self::Eviction(Evicted { key, fetched, ttl_seconds, idle_seconds, class, value_len }) => {
                let (key, fetch) = (Escaped::fully(key), if *fetched { "yes" } else { "no" });
                let ttl = ttl_seconds.map_or(-1, i128::from);
                write!(f, "type=eviction key={key} fetch={fetch} ttl={ttl} la={idle_seconds} clsid={class} size={value_len}")
            }
            Self::Connection { address, closed_for, descriptor } => {
                write!(f, "type={} ", closed_for.map_or("conn_new", |_| "conn_close"))?;
                match address {
                    Some(address) => write!(f, "rip={} rport={} transport=tcp", address.ip(), address.port())?,
                    None => f.write_str("rip=unix rport=0 transport=local")?,
                }
                closed_for.map_or(Ok(()), |reason| write!(f, " reason={reason}"))?;
                write!(f, " cfd={descriptor}")
            }
            Self::TlsError { descriptor, message } => {
                write!(f, "type=conntlserr fd={descriptor} msg={}", message.to_string().replace(['\r', '\n'], " "))
            }
        }
    }
}
