//! Writes gets and sets in the three protocols, and checks every byte of the replies.
//!
//! This module does no IO. A valid reply is a hit with the right value, a miss, or the acceptance
//! or refusal of a set. Anything else is an error. The caller decides whether misses and refusals
//! are acceptable.

pub mod binary;
pub mod lines;

use anyhow::{Context, Result, bail, ensure};

use crate::item::KitItem;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KitProtocol {
    Text,
    Meta,
    Binary,
    /// The binary protocol with quiet gets, whose replies carry the key and whose misses are silent.
    QuietBinary,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ReplyCounters {
    pub hits: u64,
    pub hit_bytes: u64,
    pub misses: u64,
    pub stored: u64,
    pub refused: u64,
}

impl ReplyCounters {
    pub fn keys(&self) -> u64 {
        self.hits + self.misses + self.stored + self.refused
    }

    /// Fails if there was a miss or a refused set. Both cost a server less than the work that was
    /// asked for, and would make it look faster.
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

/// A reply that the client expects from the server.
#[derive(Clone, Copy, Debug)]
enum Due {
    Value(KitItem),
    EndOfValues,
    Stored(KitItem),
}

enum ServerReply {
    Hit(KitItem),
    Miss,
    End,
    Stored,
    Refused,
}

/// A reply and the number of bytes that it took, or `None` while the reply is incomplete.
type ParsedReply = Result<Option<(ServerReply, usize)>>;

/// The requests that one connection has written and not yet seen answered.
pub struct Pipeline {
    protocol: KitProtocol,
    due: Vec<Due>,
    answered: usize,
}

impl Pipeline {
    pub fn new(protocol: KitProtocol) -> Self {
        Self {
            protocol,
            due: Vec::new(),
            answered: 0,
        }
    }

    pub fn is_answered(&self) -> bool {
        self.due.is_empty()
    }

    /// Writes a request for the items: one command in the text protocol, and one command for each
    /// item in the other protocols.
    pub fn get(&mut self, out: &mut Vec<u8>, items: impl IntoIterator<Item = KitItem>) {
        let items = (items.into_iter()).inspect(|&item| self.due.push(Due::Value(item)));
        match self.protocol {
            KitProtocol::Text => {
                lines::write_get(out, items);
                self.due.push(Due::EndOfValues);
            }
            KitProtocol::Meta => items.for_each(|item| lines::write_meta_get(out, item)),
            KitProtocol::Binary => items.for_each(|item| binary::write_get(out, item)),
            KitProtocol::QuietBinary => {
                binary::write_quiet_gets(out, items);
                self.due.push(Due::EndOfValues);
            }
        }
    }

    pub fn set(&mut self, out: &mut Vec<u8>, item: KitItem, expiry_seconds: u32) {
        self.due.push(Due::Stored(item));
        match self.protocol {
            KitProtocol::Text => lines::write_set(out, item, expiry_seconds),
            KitProtocol::Meta => lines::write_meta_set(out, item, expiry_seconds),
            KitProtocol::Binary | KitProtocol::QuietBinary => {
                binary::write_set(out, item, expiry_seconds)
            }
        }
    }

    /// Checks the complete replies at the start of `input`, and returns the number of bytes
    /// consumed.
    pub fn check(&mut self, input: &[u8], counters: &mut ReplyCounters) -> Result<usize> {
        self.check_each(input, counters, |_| {})
    }

    /// Works like `check`, and also calls `note_hit` with each item that was found.
    #[inline]
    pub fn check_each(
        &mut self,
        input: &[u8],
        counters: &mut ReplyCounters,
        mut note_hit: impl FnMut(KitItem),
    ) -> Result<usize> {
        let mut rest = input;
        while let Some(&due) = self.due.get(self.answered) {
            let parsed = match self.protocol {
                KitProtocol::Text => lines::parse_text(rest, due),
                KitProtocol::Meta => lines::parse_meta(rest, due),
                KitProtocol::Binary => binary::parse(rest, due),
                KitProtocol::QuietBinary => binary::parse_quiet(rest, due),
            };
            let context = || format!("expected {due:?}, got \"{}\"", excerpt(rest));
            let Some((reply, bytes)) = parsed.with_context(context)? else {
                return Ok(input.len() - rest.len());
            };
            match reply {
                ServerReply::Hit(item) => {
                    note_hit(item);
                    counters.hits += 1;
                    counters.hit_bytes += u64::from(item.value_bytes);
                }
                ServerReply::Miss => counters.misses += 1,
                ServerReply::Stored => counters.stored += 1,
                ServerReply::Refused => counters.refused += 1,
                ServerReply::End => {}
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
