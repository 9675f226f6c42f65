//! One-call reads and writes, and an integrity check, for tests, benchmarks and fuzz targets.

use super::cache::Store;
use super::hit::Hit;
use super::item::Attributes;
use super::key::Key;
use super::read::Unserved;
use super::requests::{Delivery, Fetch, Miss, Put, Recipient, Stored, WriteError};
use super::tier::Stub;
use crate::clock::Now;

/// A recipient that reads values from the lower tier with blocking calls. It holds the value that
/// it read last, with that value's stub.
struct TierReader(Option<(Stub, Vec<u8>)>);

impl Recipient for TierReader {
    fn sends_value(&self, _: u64) -> bool {
        true
    }

    fn loaded(&self, stub: Stub) -> Option<&[u8]> {
        let (_, value) = self.0.as_ref().filter(|(read, _)| *read == stub)?;
        Some(value)
    }
}

impl Store {
    /// Walks all pages, marks and indexes, and panics if they disagree. No other thread may be
    /// using the store.
    pub fn check_integrity(&self, now: Now) {
        let mut pages = 0;
        for mut shard in self.table().each(now) {
            let (room, items) = shard.room();
            room.check_integrity(items);
            pages += room.pages(items);
        }
        assert_eq!(
            pages,
            self.table().common().pool.lent(),
            "pages held and pages lent"
        );
    }

    /// Runs all stages of a storage command.
    pub fn put(&self, key: Key, put: &Put, now: Now) -> Result<Stored, WriteError> {
        let mut probe = self.probe(key);
        self.load_for_write(&mut probe);
        self.put_probed(&probe, put, now)
    }

    /// Runs all stages of a read, and returns the item's attributes and value.
    pub fn get(&self, key: Key, now: Now) -> Result<(Attributes, Vec<u8>), Miss> {
        let (mut probe, reader) = (self.probe(key), self.reader(now));
        let (attributes, mut value) = (std::cell::Cell::new(None), Vec::new());
        probe.load_item();
        let outcome = reader.read(&probe, &mut value, |out: &mut Vec<u8>, hit: &Hit| {
            attributes.set(Some(hit.attributes()));
            hit.finish_reply(hit.begin_reply(out, 0), b"", 0);
        });
        if matches!(outcome, Err(Unserved::NeedsLock)) {
            let mut loaded = TierReader(None);
            loop {
                let outcome = self.fetch_value(key, &Fetch::default(), now, &loaded, |fetched| {
                    attributes.set(Some(fetched.item.attributes()));
                    (fetched.hit).finish_reply(fetched.hit.begin_reply(&mut value, 0), b"", 0);
                });
                match outcome {
                    Ok(Delivery::Inline | Delivery::OnFlash { gap: None, .. }) => {}
                    Ok(Delivery::OnFlash { .. }) => value = loaded.0.expect("it was read").1,
                    Ok(Delivery::Pinned(splice)) => {
                        value.extend(splice.value.pieces().flatten());
                        self.unpin(splice.value, now);
                    }
                    Err(Miss::OnFlash(stub)) => {
                        let tier = self.table().common().tier().expect("a stub has a tier");
                        loaded.0 = Some((stub, tier.read(key.bytes, stub).ok_or(Miss::Absent)?));
                        continue;
                    }
                    Err(miss) => return Err(miss),
                }
                break;
            }
        } else if outcome.is_err() {
            return Err(Miss::Absent);
        }
        Ok((attributes.get().expect("a hit was shown"), value))
    }
}
