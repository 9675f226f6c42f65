//! Gets and sets in the three protocols: writes requests, and checks every byte of the replies.
//!
//! No IO happens here. A reply is a hit with the right value, a miss, a store or a refusal to
//! store; anything else is an error. Whether misses and refusals are in order is the caller's
//! business.

pub mod binary;
pub mod lines;

use anyhow::{Context, Result, bail, ensure};

use crate::item::Item;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Text,
    Meta,
    Binary,
    /// The binary protocol with quiet gets, whose replies carry the key and whose misses are silent.
    QuietBinary,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub hits: u64,
    pub hit_bytes: u64,
    pub misses: u64,
    pub stored: u64,
    pub refused: u64,
}

impl Counters {
    pub fn keys(&self) -> u64 {
        self.hits + self.misses + self.stored + self.refused
    }

    /// Fails on a miss or a refusal: both are cheaper than the work asked for, and would flatter.
    pub fn require_all_served(&self) -> Result<()> {
        ensure!(self.refused == 0, "{} sets were refused", self.refused);
        ensure!(
            self.misses == 0,
            "{} gets missed keys that were stored; is the cache large enough?",
            self.misses
        );
        Ok(())
    }
}

/// What the server owes for a request.
#[derive(Clone, Copy, Debug)]
enum Due {
    Value(Item),
    EndOfValues,
    Stored(Item),
}

enum Reply {
    Hit(Item),
    Miss,
    End,
    Stored,
    Refused,
}

/// A reply and the bytes that it took, or `None` while it is incomplete.
type Parsed = Result<Option<(Reply, usize)>>;

/// The requests that one connection has written and not yet seen answered.
pub struct Exchange {
    protocol: Protocol,
    due: Vec<Due>,
    answered: usize,
}

impl Exchange {
    pub fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            due: Vec::new(),
            answered: 0,
        }
    }

    pub fn is_answered(&self) -> bool {
        self.due.is_empty()
    }

    /// Asks for the items: in one command in the text protocol, one each in the others.
    pub fn get(&mut self, out: &mut Vec<u8>, items: impl IntoIterator<Item = Item>) {
        let items = (items.into_iter()).inspect(|&item| self.due.push(Due::Value(item)));
        match self.protocol {
            Protocol::Text => {
                lines::write_get(out, items);
                self.due.push(Due::EndOfValues);
            }
            Protocol::Meta => items.for_each(|item| lines::write_meta_get(out, item)),
            Protocol::Binary => items.for_each(|item| binary::write_get(out, item)),
            Protocol::QuietBinary => {
                binary::write_quiet_gets(out, items);
                self.due.push(Due::EndOfValues);
            }
        }
    }

    pub fn set(&mut self, out: &mut Vec<u8>, item: Item, expiry_seconds: u32) {
        self.due.push(Due::Stored(item));
        match self.protocol {
            Protocol::Text => lines::write_set(out, item, expiry_seconds),
            Protocol::Meta => lines::write_meta_set(out, item, expiry_seconds),
            Protocol::Binary | Protocol::QuietBinary => {
                binary::write_set(out, item, expiry_seconds)
            }
        }
    }

    /// Checks the complete replies at the start of `input`, and returns the bytes that they took.
    pub fn check(&mut self, input: &[u8], counters: &mut Counters) -> Result<usize> {
        self.check_each(input, counters, |_| {})
    }

    /// The same, and shows `note_hit` each item that was found.
    #[inline]
    pub fn check_each(
        &mut self,
        input: &[u8],
        counters: &mut Counters,
        mut note_hit: impl FnMut(Item),
    ) -> Result<usize> {
        let mut rest = input;
        while let Some(&due) = self.due.get(self.answered) {
            let parsed = match self.protocol {
                Protocol::Text => lines::parse_text(rest, due),
                Protocol::Meta => lines::parse_meta(rest, due),
                Protocol::Binary => binary::parse(rest, due),
                Protocol::QuietBinary => binary::parse_quiet(rest, due),
            };
            let context = || format!("expected {due:?}, got \"{}\"", excerpt(rest));
            let Some((reply, bytes)) = parsed.with_context(context)? else {
                return Ok(input.len() - rest.len());
            };
            match reply {
                Reply::Hit(item) => {
                    note_hit(item);
                    counters.hits += 1;
                    counters.hit_bytes += u64::from(item.value_bytes);
                }
                Reply::Miss => counters.misses += 1,
                Reply::Stored => counters.stored += 1,
                Reply::Refused => counters.refused += 1,
                Reply::End => {}
            }
            rest = &rest[bytes..];
            self.answered += 1;
        }
        if !rest.is_empty() {
            bail!("a reply that nothing asked for: \"{}\"", excerpt(rest));
        }
        self.due.clear();
        self.answered = 0;
        Ok(input.len())
    }
}

#[inline]
pub fn write_number(out: &mut Vec<u8>, number: u32) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

fn excerpt(bytes: &[u8]) -> String {
    bytes[..bytes.len().min(64)].escape_ascii().to_string()
}
