//! The background copy. One link reads a *dump*, which is the source's list of its keys, and a
//! second link fetches the items.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::arrivals::{Arrivals, expiry_within};
use super::link::{self, Dump, SourceLink, Walk};
use super::replies::Listed;
use super::source::WarmSource;
use crate::clock::{Expiry, Now};
use crate::fill::{FillCounter, FillEnd};
use crate::store::KeyBytes;
use crate::sync::Wakeup;

/// The timeout of the copy's links. No request waits for the copy, so this is much longer than the
/// timeout of a fetch.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How many times the copy finds the source's crawler busy before it asks for a dump anyway.
///
/// While another client is slow to read its dump, memcached does not answer a request for a second
/// dump, and the worker thread that has taken that request serves nobody. So the copy waits for the
/// crawler to be idle. The wait has a limit because on a large cache the crawler may never be idle.
const MAX_LOOKS_AT_CRAWLER: usize = 30;
/// How many keys are read from the dump before their items are fetched.
const KEYS_PER_PART: usize = 256;
/// A dump that walks the LRU lists can miss items, so it is repeated as long as it brings new
/// items, up to this many dumps in all.
const MAX_LRU_DUMPS: usize = 3;
/// Each time that it has read this many bytes, the copy checks its rate, and waits for the journal
/// and the flash tier to catch up.
const PACE_STEP_BYTES: u64 = 64 << 10;
/// A copy that has been delayed may run at full speed to make up for lost time, but for no more
/// than this much of it.
const MAX_CATCH_UP: Duration = Duration::from_millis(10);

/// The copying thread's state.
pub struct DumpCopier<'a> {
    source: &'a WarmSource,
    arrivals: &'a Arrivals<'a>,
    pace: CopyThrottle,
    /// The most keys that any dump has listed so far. A repeated dump counts as progress only once
    /// it has listed more keys than this.
    furthest_key: usize,
    /// The uptime at which the copy last made progress.
    progress_at_ms: &'a AtomicU64,
    has_counted_items: bool,
    /// How many more times to wait for the source's crawler. It is `None` if the last request for a
    /// dump got no answer. The copy then waits for the crawler without limit, so that it does not
    /// tie up a second worker thread of the source.
    looks_left: Option<usize>,
}

/// The result of one attempt to copy a dump.
enum DumpOutcome {
    Complete,
    /// The dump walked the LRU lists and brought new items, so another dump may bring more.
    Fruitful,
    /// The source cannot give a dump yet, for this reason.
    Busy(&'static str),
    /// The source refuses to give dumps, for this reason.
    Refused(String),
}

/// Limits the rate at which bytes are read from the source.
struct CopyThrottle {
    bytes_per_second: u64,
    unpaid_bytes: u64,
    /// The time at which the bytes counted so far would have been read at exactly the allowed rate.
    paid_until: Instant,
}

/// A reading of the source's clock, and a reading of this server's clock taken just before it.
#[derive(Clone, Copy)]
struct Clocks {
    source_seconds: u64,
    here: Now,
}

impl<'a> DumpCopier<'a> {
    /// Creates a copier. Whenever the copy makes progress, the copier stores the uptime in
    /// `progress_at_ms`.
    pub fn new(
        source: &'a WarmSource,
        arrivals: &'a Arrivals<'a>,
        bytes_per_second: u64,
        progress_at_ms: &'a AtomicU64,
    ) -> Self {
        Self {
            source,
            arrivals,
            pace: CopyThrottle {
                bytes_per_second,
                unpaid_bytes: 0,
                paid_until: Instant::now(),
            },
            furthest_key: 0,
            progress_at_ms,
            has_counted_items: false,
            looks_left: Some(MAX_LOOKS_AT_CRAWLER),
        }
    }

    /// Runs the copy, with retries after failures, and ends the fill when the copy is complete. If
    /// the source refuses dumps, returns without ending the fill.
    pub fn run(mut self) {
        let (fill, source) = (self.arrivals.intake.fill(), self.source);
        let (mut lru_dumps, mut was_busy) = (0, false);
        loop {
            match self.pass() {
                Ok(DumpOutcome::Fruitful) if lru_dumps + 1 < MAX_LRU_DUMPS => lru_dumps += 1,
                Ok(DumpOutcome::Fruitful | DumpOutcome::Complete) => {
                    return fill.end(FillEnd::Complete);
                }
                Ok(DumpOutcome::Refused(reason)) => {
                    return log::warn!(
                        "cannot copy {source}, which refuses to list its keys: {reason}. Keys are \
                         fetched as clients ask for them, until --warm-time has passed"
                    );
                }
                Ok(DumpOutcome::Busy(reason)) if !std::mem::replace(&mut was_busy, true) => {
                    log::warn!(
                        "cannot copy {source} yet: {reason}. Meanwhile keys are fetched as clients ask \
                     for them"
                    )
                }
                Ok(DumpOutcome::Busy(_)) => {}
                Err(error) => source.report_failure(&error),
            }
            if fill.sleep(RETRY_PAUSE) == Wakeup::Stop {
                return;
            }
        }
    }

    /// Copies the items that one dump lists and the store still lacks.
    fn pass(&mut self) -> Result<DumpOutcome> {
        let intake = self.arrivals.intake;
        let (mut dump, mut items) = (
            self.source.connect(PATIENCE)?,
            self.source.connect(PATIENCE)?,
        );
        let here = intake.now();
        let facts = items.facts()?;
        let clocks = Clocks {
            source_seconds: facts.unix_seconds.unwrap_or(here.unix_seconds()),
            here,
        };
        if facts.is_warming {
            return Ok(DumpOutcome::Busy("it is still warming itself"));
        }
        if !std::mem::replace(&mut self.has_counted_items, true) {
            intake
                .fill()
                .count(FillCounter::Expected, facts.items as usize);
        }
        let busy = DumpOutcome::Busy("it is busy with another dump or a crawl");
        if facts.is_crawling && self.looks_left != Some(0) {
            self.looks_left = self.looks_left.map(|looks| looks - 1);
            return Ok(busy);
        }
        self.looks_left = None;
        let answer = dump.begin_dump(facts.walk)?;
        self.looks_left = Some(MAX_LOOKS_AT_CRAWLER);
        Ok(match answer {
            Dump::Busy => busy,
            Dump::Refused(reason) => DumpOutcome::Refused(reason),
            Dump::Begun => match (self.copy_dump(&mut dump, clocks, &mut items)?, facts.walk) {
                (1.., Walk::Lists) => DumpOutcome::Fruitful,
                (0, _) | (_, Walk::HashTable) => DumpOutcome::Complete,
            },
        })
    }

    /// Reads a dump to its end, and copies the missing items. Returns the number of items that were
    /// stored.
    fn copy_dump(
        &mut self,
        dump: &mut SourceLink,
        clocks: Clocks,
        items: &mut SourceLink,
    ) -> Result<usize> {
        let mut part = Vec::new();
        let (mut listed_keys, mut copied_items, mut has_ended) = (0, 0, false);
        while !has_ended {
            while !has_ended && part.len() < KEYS_PER_PART {
                let listed = dump.next_listed()?;
                has_ended = listed.is_none();
                part.extend(listed);
            }
            self.keep_pace(dump)?;
            copied_items += self.copy_part(&part, clocks, items)?;
            listed_keys += part.len();
            part.clear();
            self.note_position(listed_keys);
        }
        self.arrivals.intake.wait_for_room();
        Ok(copied_items)
    }

    /// Fetches and stores the listed items that the store still lacks. Returns the number of items
    /// that were stored.
    fn copy_part(
        &mut self,
        part: &[Listed],
        clocks: Clocks,
        link: &mut SourceLink,
    ) -> Result<usize> {
        let intake = self.arrivals.intake;
        let (mut keys, mut expiries) = (Vec::<KeyBytes>::new(), Vec::new());
        for listed in part {
            let expiry = clocks.expiry(listed);
            intake.correct_guess(&listed.key, expiry);
            if intake.lacks(&listed.key) {
                keys.push(listed.key.clone());
                expiries.push(expiry);
            }
        }
        let (mut copied_items, mut expiries) = (0, &expiries[..]);
        for keys in link::requests(&keys) {
            let asked = intake.now();
            link.ask(keys)?;
            while let Some(header) = link.next_item(keys)? {
                let (key, expiry) = (&keys[header.index], expiries[header.index]);
                if (self.arrivals).offer((key, link.value()), &header, asked, Some(expiry)) {
                    copied_items += 1;
                    intake.fill().count(FillCounter::Copied, 1);
                } else {
                    // The fetcher may have stored the item in the meantime, with a guessed expiry.
                    intake.correct_guess(key, expiry);
                }
                self.keep_pace(link)?;
            }
            expiries = &expiries[keys.len()..];
        }
        Ok(copied_items)
    }

    fn note_position(&mut self, listed_keys: usize) {
        let intake = self.arrivals.intake;
        if let new_keys @ 1.. = listed_keys.saturating_sub(self.furthest_key) {
            self.furthest_key = listed_keys;
            intake.fill().count(FillCounter::Scanned, new_keys);
            (self.progress_at_ms).fetch_max(intake.now().uptime_ms(), Relaxed);
        }
    }

    /// Sleeps for as long as is needed to keep the bytes that the link has received within the
    /// allowed rate.
    fn keep_pace(&mut self, link: &mut SourceLink) -> Result<()> {
        let intake = self.arrivals.intake;
        if let Some(pause) = self.pace.pause_for(link.take_received_bytes()) {
            // A pause for the rate limit must not count as time without progress.
            (self.progress_at_ms).fetch_add(pause.as_millis() as u64, Relaxed);
            intake.wait_for_room();
            let wakeup = intake.fill().sleep(pause);
            ensure!(wakeup == Wakeup::Work, "warming has ended");
        }
        Ok(())
    }
}

impl CopyThrottle {
    /// Counts received bytes. Once `PACE_STEP_BYTES` have built up, returns how long to pause,
    /// which may be zero.
    fn pause_for(&mut self, bytes: u64) -> Option<Duration> {
        self.unpaid_bytes += bytes;
        if self.unpaid_bytes < PACE_STEP_BYTES {
            return None;
        }
        let seconds = std::mem::take(&mut self.unpaid_bytes) as f64 / self.bytes_per_second as f64;
        let now = Instant::now();
        let earliest = now.checked_sub(MAX_CATCH_UP).unwrap_or(now);
        self.paid_until = self.paid_until.max(earliest) + Duration::from_secs_f64(seconds);
        Some(self.paid_until.saturating_duration_since(now))
    }
}

impl Clocks {
    /// Converts the expiry that the dump lists for an item to an expiry on this server. The clocks
    /// of the two servers need not agree.
    fn expiry(self, listed: &Listed) -> Expiry {
        listed.expires_at.map_or(Expiry::NEVER, |expires_at| {
            expiry_within(expires_at.saturating_sub(self.source_seconds), self.here)
        })
    }
}
