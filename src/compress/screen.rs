//! Turns away the values that will not shrink, before any time is spent on compressing them.

use super::header::BlockHeader;

/// The shortest value that is compressed. A shorter value, such as a counter, would save only a few
/// bytes.
const MIN_PLAIN_BYTES: usize = 32;
/// The number of bytes that the screen looks at. They are taken from the middle of the value,
/// because an image or an archive starts with a header that looks compressible.
const WINDOW_BYTES: usize = 64;
/// For each run of this many failures, one more value is skipped between two attempts.
const FAILURES_PER_SKIP: u32 = 32;
const MAX_SKIPS: u32 = 255;

/// Returns whether a value of this length may be compressed.
#[inline]
pub fn is_candidate(value_len: usize) -> bool {
    (MIN_PLAIN_BYTES..=BlockHeader::MAX_PLAIN_BYTES).contains(&value_len)
}

/// Returns whether the value has a suitable length and does not look random, as an image does, or a
/// value that the client has compressed or encrypted.
pub fn is_worth_trying(value: &[u8]) -> bool {
    let window_bytes = value.len().min(WINDOW_BYTES);
    let mut is_seen = [false; 256];
    for &byte in &value[(value.len() - window_bytes) / 2..][..window_bytes] {
        is_seen[usize::from(byte)] = true;
    }
    let distinct_bytes = is_seen.iter().filter(|&&is_seen| is_seen).count();
    // Of 64 bytes, about 57 are distinct in random data, about 41 in Base64, and about 28 in text.
    is_candidate(value.len()) && distinct_bytes <= window_bytes * 3 / 4 + 1
}

/// Makes attempts at compression ever rarer while they all fail. One success resets the backoff.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
    skips: u32,
}

impl Backoff {
    /// Counts a value, and returns whether it should be stored plain without an attempt.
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
