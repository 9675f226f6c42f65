//! The entry point of a fuzz target, which treats arbitrary bytes as a source's replies.

use std::io::{self, Cursor, Read, Write};
use std::time::Duration;

use anyhow::Result;

use super::arrivals::Arrivals;
use super::link::{self, Dump, SourceLink};
use crate::clock::Clock;
use crate::fill::{ExpiryEffect, Fill, Intake, SupplyMode};
use crate::persist::ChangeLog;
use crate::store::{Delete, KeyBytes, Store};

/// Reads `replies` as the answers to a login, `stats`, a dump, and a fetch of the keys that the dump
/// lists and of the keys `deleted` and `kept`. Returns the number of items that `store` has taken.
///
/// # Panics
///
/// Panics if the replies bring back the key `deleted`, which a client has deleted before.
pub fn read_source(replies: &[u8], store: &Store) -> usize {
    let (clock, log) = (Clock::start(), ChangeLog::default());
    let fill = Fill::new(SupplyMode::Copied {
        max_writes: 1,
        timeout: Duration::ZERO,
    });
    let deleted = store.key(b"deleted");
    let delete = || store.delete(deleted, &Delete::default(), clock.now());
    let _ = fill.write((b"deleted", ExpiryEffect::SetsExpiry), delete, |_| true);
    let intake = Intake::new(&fill, store, &log, clock);
    let (arrivals, mut taken) = (Arrivals::new(intake, Duration::from_secs(60)), 0);
    // Most inputs end in an error, which is the correct outcome for them.
    let _ = converse(replies, &arrivals, &mut taken);
    assert!(
        store.get(deleted, clock.now()).is_err(),
        "a deleted key is back"
    );
    taken
}

fn converse(replies: &[u8], arrivals: &Arrivals, taken: &mut usize) -> Result<()> {
    let max_value_bytes = arrivals.intake.store().options().max_value_bytes;
    let wire = Box::new(Recording(Cursor::new(replies.to_vec())));
    let mut link = SourceLink::open(wire, Some(b"user password"), max_value_bytes)?;
    let facts = link.facts()?;
    let mut keys = vec![
        KeyBytes::from_iter(*b"deleted"),
        KeyBytes::from_iter(*b"kept"),
    ];
    if link.begin_dump(facts.walk)? == Dump::Begun {
        while let Some(listed) = link.next_listed()? {
            keys.push(listed.key);
        }
    }
    for keys in link::requests(&keys) {
        link.ask(keys)?;
        while let Some(header) = link.next_item(keys)? {
            assert_eq!(link.value().len() as u64, header.len);
            let item = (&keys[header.index][..], link.value());
            *taken += usize::from(arrivals.offer(item, &header, arrivals.intake.now(), None));
        }
    }
    Ok(())
}

/// A source that plays back its replies, whatever it is sent.
struct Recording(Cursor<Vec<u8>>);

impl Read for Recording {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Recording {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
