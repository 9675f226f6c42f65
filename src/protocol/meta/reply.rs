//! The answer to a meta command: a code, then a token for each flag that asks for one, in order.

use super::flags::Letters;
use crate::protocol::words::{Words, push_number, signed, unsigned};
use crate::store::{Counted, Expiry, Fetched, Now, Put, Refusal, Stored, Win};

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

    /// Writes the tokens. `number` gives those of the flags that report on the item.
    #[inline(always)]
    fn write_tokens(&self, out: &mut Vec<u8>, mut number: impl FnMut(u8, &[u8]) -> Option<i128>) {
        let mut flags = self.flags;
        while let Some((letter, token)) = flags.flag() {
            match letter {
                b'O' => out.extend([b' ', letter].iter().chain(token)),
                b'k' => {
                    out.extend_from_slice(b" k");
                    out.extend_from_slice(self.key);
                    if self.has(b'b') {
                        out.extend_from_slice(b" b");
                    }
                }
                _ => {
                    if let Some(number) = number(letter, token) {
                        out.extend_from_slice(&[b' ', letter]);
                        match u64::try_from(number) {
                            Ok(number) => push_number(out, number),
                            Err(_) => out.extend_from_slice(b"-1"),
                        }
                    }
                }
            }
        }
    }

    fn write_line(
        &self,
        out: &mut Vec<u8>,
        code: &[u8; 2],
        number: impl FnMut(u8, &[u8]) -> Option<i128>,
    ) {
        if !(self.has(b'q') && matches!(code, b"HD" | b"EN")) {
            out.extend_from_slice(code);
            self.write_tokens(out, number);
            out.extend_from_slice(b"\r\n");
        }
    }

    #[inline]
    pub fn fetched(&self, out: &mut Vec<u8>, fetched: &Fetched, now: Now) {
        let item = fetched.item;
        let attributes = item.attributes();
        let unchanged =
            self.has(b'C') && self.token(b'C').and_then(unsigned) == Some(attributes.cas);
        let with_value = self.has(b'v') && !unchanged;
        write_code(out, with_value.then(|| item.value_len()));
        // `t` reports the expiry as the flags before it have left it.
        let mut expiry = attributes.expiry;
        self.write_tokens(out, |letter, token| match letter {
            b'c' => Some(attributes.cas.into()),
            b'f' => Some(attributes.flags.into()),
            b'h' => Some(item.fetched().into()),
            b'l' => Some(item.idle_seconds(now).into()),
            b's' => Some(item.value_len() as i128),
            b't' => Some(seconds_left(expiry, now)),
            b'T' | b'N' if letter == b'T' || fetched.vivified => {
                expiry = Expiry::from_exptime(signed(token)?, now);
                None
            }
            _ => None,
        });
        let marks = [
            (fetched.win == Win::Taken, b" Z"),
            (attributes.stale, b" X"),
            (fetched.win == Win::Won, b" W"),
        ];
        marks
            .iter()
            .filter(|mark| mark.0)
            .for_each(|mark| out.extend_from_slice(mark.1));
        out.extend_from_slice(b"\r\n");
        if with_value {
            item.copy_value(out);
            out.extend_from_slice(b"\r\n");
        }
    }

    pub fn missed(&self, out: &mut Vec<u8>) {
        self.write_line(out, b"EN", |_, _| None);
    }

    pub fn stored(&self, out: &mut Vec<u8>, put: &Put, outcome: Result<Stored, Refusal>) {
        let (cas, len) = outcome.map_or((0, put.value.len()), |stored| {
            (stored.cas, stored.value_len)
        });
        self.write_line(
            out,
            outcome.map_or_else(refusal_code, |_| b"HD"),
            |letter, _| match letter {
                b'c' => Some(cas.into()),
                b's' => Some(len as i128),
                _ => None,
            },
        );
    }

    pub fn deleted(&self, out: &mut Vec<u8>) {
        self.write_line(out, b"HD", |_, _| None);
    }

    pub fn refused(&self, out: &mut Vec<u8>, refusal: Refusal) {
        self.write_line(out, refusal_code(refusal), |_, _| None);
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
        self.write_tokens(out, |letter, token| match letter {
            b'c' => Some(counted.stored.cas.into()),
            b't' => Some(seconds_left(expiry.unwrap_or(Expiry::NEVER), now)),
            b'T' | b'N' if letter == b'T' || counted.old_expiry.is_none() => {
                expiry = Some(Expiry::from_exptime(signed(token)?, now));
                None
            }
            _ => None,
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
        Some(len) => {
            out.extend_from_slice(b"VA ");
            push_number(out, len as u32);
        }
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

fn seconds_left(expiry: Expiry, now: Now) -> i128 {
    expiry.remaining_seconds(now).map_or(-1, i128::from)
}
