//! What `watch` can show, and its lines, which are in memcached's format.

use std::fmt;
use std::net::SocketAddr;

use super::escape::Escaped;
use crate::store::{ClassId, Evicted};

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

    /// The topic of a word after `watch`.
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"fetchers" => Self::FETCHERS,
            b"mutations" => Self::MUTATIONS,
            b"deletions" => Self::DELETIONS,
            b"evictions" => Self::EVICTIONS,
            b"connevents" => Self::CONNECTIONS,
            // memcached's own insides and its proxy. Nothing of the kind happens here.
            b"sysevents" | b"rawcmds" | b"proxyreqs" | b"proxyevents" | b"proxyuser" => {
                Self::default()
            }
            _ => return None,
        })
    }

    /// Those of both.
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether they have a topic in common.
    #[inline]
    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// One thing that has happened. It displays as its line, after the time and the number.
pub enum Event<'a> {
    Get {
        key: &'a [u8],
        status: &'static str,
        /// The class and the length of the value, for a hit.
        item: Option<(ClassId, usize)>,
        descriptor: i32,
    },
    Store {
        key: &'a [u8],
        status: &'static str,
        command: &'static str,
        /// 0 for never.
        ttl_seconds: u64,
        /// `None` if nothing was stored.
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
        /// `None` on a Unix socket.
        address: Option<SocketAddr>,
        /// `None` when it opens.
        closed_for: Option<&'static str>,
        descriptor: i32,
    },
    TlsError {
        descriptor: i32,
        message: &'a dyn fmt::Display,
    },
}

impl Event<'_> {
    /// The topic whose watchers see it.
    pub fn topic(&self) -> Topics {
        match self {
            Self::Get { .. } => Topics::FETCHERS,
            Self::Store { .. } => Topics::MUTATIONS,
            Self::Delete { .. } => Topics::DELETIONS,
            Self::Eviction(_) => Topics::EVICTIONS,
            Self::Connection { .. } | Self::TlsError { .. } => Topics::CONNECTIONS,
        }
    }
}

impl fmt::Display for Event<'_> {
    #[rustfmt::skip]
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |class: Option<ClassId>| class.map_or(0, |class| class.index() + 1);
        match *self {
            Self::Get { key, status, item, descriptor } => {
                let (key, class, size) = (Escaped::fully(key), number(item.map(|it| it.0)), item.map_or(0, |it| it.1));
                write!(f, "type=item_get key={key} status={status} clsid={class} cfd={descriptor} size={size}")
            }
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
