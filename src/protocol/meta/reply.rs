//! The answer to a meta command: a code, then a token for each flag that asks for one, in order.

use super::flags::Letters;
use crate::protocol::words::{Words, push_number, signed, unsigned};
use crate::store::{Counted, Expiry, Fetched, Hit, Now, Put, Refusal, Stored, Win};

#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    /// The key as the client wrote it.
    key: &'a [u8],
    flags: Words<'a>,
    present: Letters,
}

impl<'a> Reply<'a> {
    #[inline]
    pub(super) fn new(key: &'a [u8], words: Words<'a>, present: Letters) -> Self {
        Self {
            key,
            flags: words,
            present,
        }
    }

    #[inline]
    pub fn has(&self, letter: u8) -> bool {
        self.present.has(letter)
    }

    fn token(&self, letter: u8) -> Option<&'a [u8]> {
        let mut flags = self.flags;
        flags.find_map(|word| word.strip_prefix(&[letter]))
    }

    /// Writes the tokens. `report` writes those of the flags that report on the item.
    #[inline(always)]
    fn write_tokens(&self, out: &mut Vec<u8>, mut report: impl FnMut(&mut Vec<u8>, u8, &[u8])) {
        let mut flags = self.flags;
        while let Some((letter, token)) = flags.flag() {
            match letter {
                b'O' => {
                    out.extend_from_slice(b" O");
                    out.extend_from_slice(token);
                }
                b'k' => {
                    out.extend_from_slice(b" k");
                    out.extend_from_slice(self.key);
                    if self.has(b'b') {
                        out.extend_from_slice(b" b");
                    }
                }
                _ => report(out, letter, token),
            }
        }
    }

    #[inline]
    fn write_line(
        &self,
        out: &mut Vec<u8>,
        code: &[u8; 2],
        report: impl FnMut(&mut Vec<u8>, u8, &[u8]),
    ) {
        if !(self.has(b'q') && matches!(code, b"HD" | b"EN")) {
            out.extend_from_slice(code);
            self.write_tokens(out, report);
            out.extend_from_slice(b"\r\n");
        }
    }

    /// Answers a plain read, which finds nothing stale and creates nothing.
    #[inline(always)]
    pub fn found(&self, out: &mut Vec<u8>, hit: &Hit, now: Now) {
        self.write_item(out, hit, false, b"", now);
    }

    pub fn fetched(&self, out: &mut Vec<u8>, hit: &Hit, fetched: &Fetched, now: Now) {
        let marks: &[u8] = match (fetched.win, hit.attributes().stale) {
            (Win::Nobody, false) => b"",
            (Win::Nobody, true) => b" X",
            (Win::Taken, false) => b" Z",
            (Win::Taken, true) => b" Z X",
            (Win::Won, false) => b" W",
            (Win::Won, true) => b" X W",
        };
        self.write_item(out, hit, fetched.vivified, marks, now);
    }

    #[inline(always)]
    fn write_item(&self, out: &mut Vec<u8>, hit: &Hit, vivified: bool, marks: &[u8], now: Now) {
        let unchanged = self.has(b'C') && self.token(b'C').and_then(unsigned) == Some(hit.cas());
        let with_value = self.has(b'v') && !unchanged;
        write_code(out, with_value.then(|| hit.value_len()));
        // `t` reports the expiry as the flags before it have left it.
        let mut expiry = hit.expiry();
        self.write_tokens(
            out,
            #[inline(always)]
            |out, letter, token| match letter {
                b'c' => push_number(out, b" c", hit.cas()),
                b'f' => push_number(out, b" f", hit.flags()),
                b'h' => push_number(out, b" h", hit.fetched()),
                b'l' => push_number(out, b" l", hit.idle_seconds(now)),
                b's' => push_number(out, b" s", hit.value_len() as u64),
                b't' => write_seconds_left(out, expiry, now),
                b'T' | b'N' if letter == b'T' || vivified => {
                    expiry = read_expiry(token, now).unwrap_or(expiry);
                }
                _ => {}
            },
        );
        if !marks.is_empty() {
            out.extend_from_slice(marks);
        }
        out.extend_from_slice(b"\r\n");
        if with_value {
            hit.copy_value(out);
            out.extend_from_slice(b"\r\n");
        }
    }

    pub fn missed(&self, out: &mut Vec<u8>) {
        self.write_line(out, b"EN", |_, _, _| {});
    }

    pub fn stored(&self, out: &mut Vec<u8>, put: &Put, outcome: Result<Stored, Refusal>) {
        let (cas, len) = outcome.map_or((0, put.value.len()), |stored| {
            (stored.cas, stored.value_len)
        });
        self.write_line(
            out,
            outcome.map_or_else(refusal_code, |_| b"HD"),
            |out, letter, _| match letter {
                b'c' => push_number(out, b" c", cas),
                b's' => push_number(out, b" s", len as u64),
                _ => {}
            },
        );
    }

    pub fn deleted(&self, out: &mut Vec<u8>) {
        self.write_line(out, b"HD", |_, _, _| {});
    }

    pub fn refused(&self, out: &mut Vec<u8>, refusal: Refusal) {
        self.write_line(out, refusal_code(refusal), |_, _, _| {});
    }

    pub fn counted(&self, out: &mut Vec<u8>, counted: Counted, now: Now) {
        if self.has(b'q') {
            return;
        }
        let mut digits = itoa::Buffer::new();
        let value = self
            .has(b'v')
            .then(|| digits.format(counted.number).as_bytes());
        write_code(out, value.map(<[u8]>::len));
        let mut expiry = counted.old_expiry;
        self.write_tokens(out, |out, letter, token| match letter {
            b'c' => push_number(out, b" c", counted.stored.cas),
            b't' => write_seconds_left(out, expiry.unwrap_or(Expiry::NEVER), now),
            b'T' | b'N' if letter == b'T' || counted.old_expiry.is_none() => {
                expiry = read_expiry(token, now).or(expiry);
            }
            _ => {}
        });
        out.extend_from_slice(b"\r\n");
        if let Some(value) = value {
            out.extend_from_slice(value);
            out.extend_from_slice(b"\r\n");
        }
    }
}

/// `VA <length>` if a value follows, and otherwise `HD`.
#[inline(always)]
fn write_code(out: &mut Vec<u8>, value_len: Option<usize>) {
    match value_len {
        Some(len) => push_number(out, b"VA ", len as u64),
        None => out.extend_from_slice(b"HD"),
    }
}

fn refusal_code(refusal: Refusal) -> &'static [u8; 2] {
    match refusal {
        Refusal::Exists(_) => b"EX",
        Refusal::NotFound => b"NF",
        _ => b"NS",
    }
}

fn read_expiry(token: &[u8], now: Now) -> Option<Expiry> {
    Some(Expiry::from_exptime(signed(token)?, now))
}

fn write_seconds_left(out: &mut Vec<u8>, expiry: Expiry, now: Now) {
    match expiry.remaining_seconds(now) {
        Some(seconds) => push_number(out, b" t", seconds),
        None => out.extend_from_slice(b" t-1"),
    }
}
