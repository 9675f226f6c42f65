//! The settings for warming, which fills the cache from other servers while it serves.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::config::listen::primary_address;
use crate::config::setting::{Setting, long};
use crate::config::values::{MB, megabytes};

/// Where a server that starts empty gets its items, and the limits on that work.
#[derive(Clone, Debug, PartialEq)]
pub struct WarmSettings {
    /// The servers of `--warm-from`. This is empty if the server does not warm.
    pub sources: Vec<SourceAddress>,
    /// The rate of the background copy. 0 turns the copy off, and is always used with several
    /// sources.
    pub bytes_per_second: u64,
    /// Whether the copy and the countdown of `time` begin only when a client first uses a key.
    pub is_deferred: bool,
    /// How long keys are still fetched from the sources while no copy makes progress.
    pub time: Duration,
    /// How long a request waits for a silent source.
    pub timeout: Duration,
    /// Warming ends once clients have written or deleted more keys than this.
    pub max_writes: usize,
    /// The lifetime given to an item from a source that cannot report the real one.
    pub guessed_lifetime: Duration,
}

impl Default for WarmSettings {
    fn default() -> Self {
        Self {
            sources: Vec::new(),
            bytes_per_second: 32 * MB as u64,
            is_deferred: false,
            time: Duration::from_secs(600),
            timeout: Duration::from_millis(200),
            // This is just under the number of written keys that fit in 72 MB of hash tables.
            max_writes: 7_000_000,
            guessed_lifetime: Duration::from_secs(30),
        }
    }
}

/// One value of `--warm-from`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SourceAddress {
    Tcp {
        /// The address is left unresolved, so that each connection looks the name up again.
        host_and_port: String,
        /// False if the address has the prefix `notls:`. Even if true, TLS is used only if this
        /// server has `-Z`.
        allows_tls: bool,
    },
    Unix(PathBuf),
}

impl SourceAddress {
    /// Returns whether a server with `-Z` uses TLS to this source.
    pub fn allows_tls(&self) -> bool {
        match self {
            Self::Tcp { allows_tls, .. } => *allows_tls,
            Self::Unix(_) => false,
        }
    }

    fn parse(text: &str) -> Result<Self> {
        ensure!(!text.is_empty(), "a source is empty");
        if text.contains('/') {
            return Ok(Self::Unix(text.into()));
        }
        let plain = text.strip_prefix("notls:");
        Ok(Self::Tcp {
            host_and_port: primary_address(plain.unwrap_or(text))?,
            allows_tls: plain.is_none(),
        })
    }
}

impl fmt::Display for SourceAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host_and_port, .. } if self.allows_tls() => f.write_str(host_and_port),
            Self::Tcp { host_and_port, .. } => write!(f, "notls:{host_and_port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

/// Returns the rows for warming.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        long("warm-from", "Take items from this memcached or ringcached while serving: `HOST:PORT`, `notls:HOST:PORT` or the path of a Unix socket. Several sources, repeated or separated by commas, are only asked for the keys that clients want")
            .value("SOURCE", |text| text.split(',').map(SourceAddress::parse).collect::<Result<Vec<_>>>(), |to, sources| to.config.warm.sources.extend(sources))
            .adds_up()
            .shows("warm_from", |c| Vec::from_iter(c.warm.sources.iter().map(SourceAddress::to_string)).join(",")),
        long("warm-on-traffic", "Begin to warm only when a client first uses a key, so that the server can be started while clients still write to the source")
            .switch(|to| to.config.warm.is_deferred = true)
            .shows("warm_on_traffic", |c| c.warm.is_deferred),
        long("warm-rate", "Megabytes a second that the background copy may read from the source; 0 turns the copy off")
            .value("MB", |text| megabytes(text, 0).and_then(|bytes| whole_rate(text, bytes)), |to, bytes| to.warm_rate = Some(bytes as u64))
            .shows("warm_rate", |c| c.warm.bytes_per_second / MB as u64),
        long("warm-time", "How long keys are still fetched from the sources while no copy makes progress")
            .integer("SECONDS", 1..=u32::MAX, |to, seconds| to.config.warm.time = Duration::from_secs(seconds.into()))
            .shows("warm_time", |c| c.warm.time.as_secs()),
        long("warm-timeout", "How long a request waits for a silent source before its key counts as a miss. For a source that keeps answering other keys, it waits up to five times as long")
            .integer("MILLISECONDS", 1..=60_000_u64, |to, ms| to.config.warm.timeout = Duration::from_millis(ms))
            .shows("warm_timeout", |c| c.warm.timeout.as_millis() as u64),
        long("warm-max-writes", "Warming ends once clients have written or deleted more keys than this. Each such key takes 10 to 21 bytes in addition to `-m`")
            .integer("KEYS", 1..=u32::MAX, |to, keys| to.config.warm.max_writes = keys as usize)
            .shows("warm_max_writes", |c| c.warm.max_writes),
        long("warm-ttl", "The lifetime given to an item fetched from a memcached before 1.6, which cannot report lifetimes, until the background copy finds the real one")
            .integer("SECONDS", 1..=u32::MAX, |to, seconds| to.config.warm.guessed_lifetime = Duration::from_secs(seconds.into()))
            .shows("warm_ttl", |c| c.warm.guessed_lifetime.as_secs()),
    ]
}

/// Refuses a rate between 0 and 1 MB. Sizes are rounded down to whole megabytes, which would turn a
/// slow copy into no copy.
fn whole_rate(text: &str, bytes: usize) -> Result<usize> {
    ensure!(
        bytes > 0 || text.trim() == "0",
        "must be 0, or at least 1 MB"
    );
    Ok(bytes)
}
