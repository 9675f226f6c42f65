//! Turns away the values that will not shrink, before any time is spent on compressing them.

use super::header::BlockHeader;

/// A shorter value, such as a counter, would save only a few bytes.
const MIN_PLAIN_BYTES: usize = 32;
/// The bytes that are looked at in the middle of a value. The start of an image or an archive is a
/// header that looks compressible.
const WINDOW_BYTES: usize = 64;
/// After each run of so many failures, one more value is skipped between two attempts.
const FAILURES_PER_SKIP: u32 = 32;
const MAX_SKIPS: u32 = 255;

/// Whether a value of this length may be compressed.
#[inline]
pub fn is_candidate(value_len: usize) -> bool {
    (MIN_PLAIN_BYTES..=BlockHeader::MAX_PLAIN_BYTES).contains(&value_len)
}

/// Whether the value has a suitable length, and does not look like an image or like what a client has
/// compressed or encrypted.
pub fn is_worth_trying(value: &[u8]) -> bool {
    let window_bytes = value.len().min(WINDOW_BYTES);
    let mut is_seen = [false; 256];
    for &byte in &value[(value.len() - window_bytes) / 2..][..window_bytes] {
        is_seen[usize::from(byte)] = true;
    }
    let distinct_bytes = is_seen.iter().filter(|&&is_seen| is_seen).count();
    // Among 64 random bytes about 57 differ from each other, in Base64 about 41, and in text about 28.
    is_candidate(value.len()) && distinct_bytes <= window_bytes * 3 / 4 + 1
}

/// Makes attempts rarer for as long as all of them fail. One success ends that.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
    skips: u32,
}

impl Backoff {
    /// Whether the next value is to be stored plain without an attempt.
    #[inline]
    pub fn skips(&mut self) -> bool {
        let skips = self.skips > 0;
        self.skips -= u32::from(skips);
        skips
    }

    /// Notes the outcome of an attempt.
    #[inline]
    pub fn note(&mut self, has_succeeded: bool) {
        self.failures = match has_succeeded {
            true => 0,
            false => self.failures.saturating_add(1),
        };
        self.skips = (self.failures / FAILURES_PER_SKIP).min(MAX_SKIPS);
    }
}
