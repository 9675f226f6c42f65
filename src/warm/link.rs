//! One connection to a source, and the commands that are sent over it. Every call blocks.

use std::io::{self, BufReader, Read, Write};

use anyhow::{Context, Result, bail, ensure};
use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;

use super::replies::{self, Listed, ValueLine, explain, unexpected};
use crate::store::KeyBytes;

/// The most bytes that are sent before the replies are read. This much fits in the sockets'
/// buffers, so a write cannot deadlock with a source that is waiting for its replies to be read.
const MAX_REQUEST_BYTES: usize = 32 << 10;
/// The most bytes that the request for one key needs in addition to the key.
const BYTES_AROUND_KEY: usize = 32;
const READ_BUFFER_BYTES: usize = 64 << 10;
const MAX_STATS_LINES: usize = 4096;
/// The first release of memcached whose `mg` has the current syntax.
const FIRST_META_VERSION: [u32; 3] = [1, 6, 0];
/// The first release of memcached that is known to dump its hash table safely. Release 1.6.18 holds
/// a lock on some items while it waits for the dump to be read. A dump that is read slowly would
/// therefore block the fetches of those items, and the fetches would in turn block the dump.
const FIRST_HASH_WALK_VERSION: [u32; 3] = [1, 6, 45];

/// A socket, with or without TLS.
pub trait SourceSocket: Read + Write + Send {}
impl<T: Read + Write + Send> SourceSocket for T {}

/// A connection to a source. It has logged in, and knows from the source's version which commands
/// it can use.
pub struct SourceLink {
    wire: BufReader<Box<dyn SourceSocket>>,
    version: [u32; 3],
    /// The largest value that is accepted, in bytes. Longer values are read and discarded.
    max_value_bytes: usize,
    /// The index of the first key that the reply to [`Self::ask`] may still have an item for. It is
    /// `None` when no such reply is being read.
    next_index: Option<usize>,
    line: Vec<u8>,
    /// Whether the next `read_line` is to keep the current `line` instead of reading a new line.
    has_unread_line: bool,
    value: Vec<u8>,
    received_bytes: u64,
}

/// What `stats` says about a source.
#[derive(Clone, Copy, Debug, Default)]
pub struct Facts {
    pub items: u64,
    /// The time on the source's clock, to which the expiry times in its dump refer.
    pub unix_seconds: Option<u64>,
    /// Whether the source is a ringcached that is itself still warming.
    pub is_warming: bool,
    /// Whether the source is a memcached whose crawler is busy, with a dump or with expired items.
    pub is_crawling: bool,
    /// The best way for the source to list its keys.
    pub walk: Walk,
}

/// How a source goes through its items for a dump.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Walk {
    /// The source walks its hash table, and lists every item.
    HashTable,
    /// The source walks its LRU lists, and misses any items that move between lists during the
    /// dump.
    #[default]
    Lists,
}

/// How a source has answered the request for a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Dump {
    Begun,
    /// Another client's dump or a crawl is running, or the hash table is growing.
    Busy,
    /// The source has refused the dump. The text describes its reply.
    Refused(String),
}

/// Splits `keys` into slices that are each small enough for one call of [`SourceLink::ask`].
pub fn requests(mut keys: &[KeyBytes]) -> impl Iterator<Item = &[KeyBytes]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |key: &&KeyBytes| {
            bytes += (key.len() * 4).div_ceil(3) + BYTES_AROUND_KEY;
            bytes <= MAX_REQUEST_BYTES
        };
        let len = keys.iter().take_while(fits).count();
        keys.split_off(..len).filter(|run| !run.is_empty())
    })
}

impl SourceLink {
    /// Asks the source for its version, and logs in if the source requires that. `login` is a user
    /// and a password with a space between them.
    pub fn open(
        wire: Box<dyn SourceSocket>,
        login: Option<&[u8]>,
        max_value_bytes: usize,
    ) -> Result<Self> {
        let mut link = Self {
            wire: BufReader::with_capacity(READ_BUFFER_BYTES, wire),
            version: [0; 3],
            max_value_bytes,
            next_index: None,
            line: Vec::new(),
            has_unread_line: false,
            value: Vec::new(),
            received_bytes: 0,
        };
        link.exchange(b"version\r\n")?;
        // Log in only if the source demands it. A login is a `set`, so a source that needs no login
        // would store the password as an item.
        if link.line.starts_with(b"CLIENT_ERROR unauthenticated") {
            let login = login.context("it needs a login, and this server has no -Y or -S")?;
            let command = format!("set login 0 0 {}\r\n", login.len());
            link.exchange(&[command.as_bytes(), login, b"\r\n"].concat())?;
            let is_logged_in = link.line == b"STORED";
            ensure!(is_logged_in, "cannot log in: {}", unexpected(&link.line));
            link.exchange(b"version\r\n")?;
        }
        link.version = replies::version(&link.line)?;
        Ok(link)
    }

    /// Returns the number of bytes that have been read since the last call.
    pub fn take_received_bytes(&mut self) -> u64 {
        std::mem::take(&mut self.received_bytes)
    }

    /// Requests the items of `keys`, which must be one of the slices that [`requests`] yields.
    /// [`Self::next_item`] reads the reply.
    pub fn ask(&mut self, keys: &[KeyBytes]) -> Result<()> {
        let request = match self.has_meta_commands() {
            true => meta_request(keys)?,
            false => classic_request(keys),
        };
        self.next_index = (!request.is_empty()).then_some(0);
        self.send(&request)
    }

    /// Reads the next item that the source has for the requested `keys`, or returns `None` at the
    /// end of the reply. Items come in the order of their keys. The item's value is available from
    /// [`Self::value`] until the next call.
    pub fn next_item(&mut self, keys: &[KeyBytes]) -> Result<Option<ValueLine>> {
        while let Some(first) = self.next_index {
            self.read_line()?;
            let header = match (&self.line[..], self.has_meta_commands()) {
                (b"MN", true) | (b"END", false) => break,
                // The source has rejected one of the keys, as memcached before 1.6.10 does with
                // binary keys. Skip the error.
                (line, true) if line.starts_with(b"CLIENT_ERROR") && first < keys.len() => {
                    self.next_index = Some(first + 1);
                    continue;
                }
                (line, true) => ValueLine::of_meta(line),
                (line, false) => ValueLine::of_classic(line, keys, first),
            };
            let header = header.filter(|it| (first..keys.len()).contains(&it.index));
            let header = header.with_context(|| unexpected(&self.line))?;
            self.next_index = Some(header.index + 1);
            self.received_bytes = self.received_bytes.saturating_add(header.len);
            if header.len <= self.max_value_bytes as u64 {
                self.value.clear();
                replies::read_value(&mut self.wire, header.len, &mut self.value)?;
                return Ok(Some(header));
            }
            replies::read_value(&mut self.wire, header.len, &mut io::sink())?;
        }
        self.next_index = None;
        Ok(None)
    }

    /// Returns the value of the item that [`Self::next_item`] returned last.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// Reads the source's `stats`.
    pub fn facts(&mut self) -> Result<Facts> {
        self.send(b"stats\r\n")?;
        let (mut facts, mut is_ringcached) = (Facts::default(), false);
        for _ in 0..MAX_STATS_LINES {
            self.read_line()?;
            if !self.line.starts_with(b"STAT ") {
                if self.version >= FIRST_HASH_WALK_VERSION {
                    facts.walk = Walk::HashTable;
                }
                facts.is_crawling &= !is_ringcached;
                return Ok(facts);
            }
            is_ringcached |= self.line.starts_with(b"STAT ringcached_version ");
            let stat = |name| replies::stat(&self.line, name);
            facts.items = stat("curr_items").unwrap_or(facts.items);
            facts.unix_seconds = stat("time").or(facts.unix_seconds);
            facts.is_warming |= stat("warming") == Some(1);
            facts.is_crawling |= stat("lru_crawler_running") == Some(1);
        }
        bail!("its stats have no end")
    }

    /// Asks the source to list its keys. [`Self::next_listed`] reads the list.
    pub fn begin_dump(&mut self, walk: Walk) -> Result<Dump> {
        self.exchange(match walk {
            Walk::HashTable => b"lru_crawler metadump hash\r\n",
            Walk::Lists => b"lru_crawler metadump all\r\n",
        })?;
        // Only newer releases of memcached send this line, and a refusal can still follow it.
        if self.line == b"OK" {
            self.read_line()?;
        }
        Ok(match &self.line[..] {
            line if line == b"END" || line.starts_with(b"key=") => {
                self.has_unread_line = true;
                Dump::Begun
            }
            line if line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked") => Dump::Busy,
            line => Dump::Refused(unexpected(line)),
        })
    }

    /// Reads the dump's next key, or returns `None` at the end of the dump.
    pub fn next_listed(&mut self) -> Result<Option<Listed>> {
        self.read_line()?;
        if self.line == b"END" {
            return Ok(None);
        }
        let listed = Listed::parse(&self.line);
        listed.map(Some).with_context(|| unexpected(&self.line))
    }

    fn has_meta_commands(&self) -> bool {
        self.version >= FIRST_META_VERSION
    }

    fn exchange(&mut self, request: &[u8]) -> Result<()> {
        self.send(request)?;
        self.read_line()
    }

    fn send(&mut self, request: &[u8]) -> Result<()> {
        let wire = self.wire.get_mut();
        (wire.write_all(request).and_then(|()| wire.flush())).map_err(explain)
    }

    fn read_line(&mut self) -> Result<()> {
        if std::mem::take(&mut self.has_unread_line) {
            return Ok(());
        }
        replies::read_line(&mut self.wire, &mut self.line)?;
        self.received_bytes = self.received_bytes.saturating_add(self.line.len() as u64);
        Ok(())
    }
}

/// Builds an `mg` for each key, followed by `mn`. The flag `q` suppresses the replies to misses,
/// and `u` keeps a hit from counting as a use of the source's item.
fn meta_request(keys: &[KeyBytes]) -> io::Result<Vec<u8>> {
    let mut request = Vec::new();
    for (index, key) in keys.iter().enumerate() {
        request.extend(b"mg ");
        match fits_a_line(key) {
            true => request.extend_from_slice(key),
            false => write!(request, "{} b", Base64Display::new(key, &BASE64_STANDARD))?,
        }
        write!(request, " v f t c u q O{index}\r\n")?;
    }
    request.extend(b"mn\r\n");
    Ok(request)
}

/// Builds one `gets` for the keys that can be written in a text command. Returns an empty request
/// if there are no such keys.
fn classic_request(keys: &[KeyBytes]) -> Vec<u8> {
    let keys = keys.iter().map(|key| &key[..]);
    let keys = Vec::from_iter(keys.filter(|key| fits_a_line(key)));
    match keys.is_empty() {
        true => Vec::new(),
        false => [&b"gets "[..], &keys.join(&b' '), b"\r\n"].concat(),
    }
}

/// Returns whether the key can be written unescaped in a text command. A key from the binary or the
/// meta protocol may hold any bytes. Unescaped, such a key could end the line, and so let a client
/// send any command to the source.
fn fits_a_line(key: &[u8]) -> bool {
    !key.iter().any(|byte| b" \r\n\0".contains(byte))
}
