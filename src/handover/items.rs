//! Moves the items from the predecessor's store, which no longer changes, to the successor's.
//!
//! The predecessor removes each item as it sends it, so no item comes twice. Wanted keys and all the
//! other items share one ordered channel. So once a `Want` is answered, the successor has whatever the
//! predecessor ever had for those keys, and clients may change them without anything overtaking them.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::channel::Channel;
use super::message::{Ends, ItemBatch, ItemPass, Message, Want};
use super::steps::{UpgradeStep, reach};
use crate::clock::Clock;
use crate::fill::{FillCounter, Intake, Wanted};
use crate::persist::record::{Record, Records};
use crate::persist::{Exporter, Importer};
use crate::store::{DrainCursor, Item, MAX_KEY_BYTES, Progress, Store};

/// An answer is filled up to this size with other items. A request that waits for its key is behind
/// two such batches at most, so they are small.
const BATCH_BYTES: usize = 32 << 10;
/// An answer takes no more steps than this, even if they find few items.
const BATCH_STEPS: usize = 16;
/// A longer answer is sent in parts, so that many large values are not in memory at once.
const PART_BYTES: usize = 256 << 10;
/// Requests wait for the predecessor, so one that has hung is given up after this long.
const PATIENCE: Duration = Duration::from_secs(10);

/// The predecessor's side: answers until the store is empty. It fails if the successor stops asking.
pub fn give_items(channel: &Channel, store: &Store, clock: Clock) -> Result<()> {
    let (mut stubs, mut all) = (DrainCursor::default(), DrainCursor::default());
    let mut exporter = Exporter::new(true);
    loop {
        let (Message::Want(want), _) = channel.receive()? else {
            bail!("the new process has sent an unexpected message");
        };
        let (mut records, now) = (Vec::with_capacity(2 * BATCH_BYTES), clock.now());
        let send = |records: &mut Vec<u8>, ends| {
            let records = std::mem::take(records).into();
            channel.send(&Message::Items(ItemBatch { ends, records }))
        };
        for key in &want.keys {
            ensure!(
                (1..=MAX_KEY_BYTES).contains(&key.len()),
                "a wanted key is malformed"
            );
            let write = |item: Item| exporter.write_item(&mut records, item, None, now);
            store.drain().take(store.key(key), now, write);
            if records.len() >= PART_BYTES {
                send(&mut records, Ends::Nothing)?;
            }
        }
        let cursor = match want.others {
            ItemPass::Stubs => &mut stubs,
            ItemPass::All => &mut all,
        };
        let (mut progress, mut steps) = (Progress::More, 0..BATCH_STEPS);
        while progress.has_more() && records.len() < BATCH_BYTES && steps.next().is_some() {
            progress = store.drain().step(cursor, now, |item| {
                let is_taken = want.others == ItemPass::All || item.stub().is_some();
                if is_taken {
                    exporter.write_item(&mut records, item, None, now);
                }
                is_taken
            });
        }
        match (progress, want.others) {
            (Progress::More, _) => send(&mut records, Ends::Answer)?,
            (Progress::Done, ItemPass::Stubs) => {
                // Each pass is a stream of its own, with the dictionaries that it needs.
                exporter = Exporter::new(true);
                send(&mut records, Ends::Pass)?
            }
            (Progress::Done, ItemPass::All) => return send(&mut records, Ends::Pass),
        }
    }
}

/// The successor's side: the source of its fill.
pub struct Receiver<'a> {
    channel: &'a Channel,
    intake: Intake<'a>,
}

impl<'a> Receiver<'a> {
    /// Asks over `channel`, and puts what comes into `intake`.
    pub fn new(channel: &'a Channel, intake: Intake<'a>) -> Result<Self> {
        channel.set_patience(Some(PATIENCE))?;
        Ok(Self { channel, intake })
    }

    /// Takes the items whose values are on flash. It comes before any request is served, because the
    /// flash tier cannot tell which of its space is free until it knows them all.
    pub fn take_stubs(&self) -> Result<()> {
        self.take(ItemPass::Stubs)
    }

    /// Takes all other items, those that requests wait for first. It returns early if the fill ends.
    pub fn take_items(&self) -> Result<()> {
        self.take(ItemPass::All)
    }

    /// The next batch is asked for before the last one is stored, so that both processes work at once.
    /// It is asked for only once the last one has arrived, so that they never both wait to send.
    fn take(&self, pass: ItemPass) -> Result<()> {
        let (mut wanted, mut is_first) = (self.ask(pass)?, pass == ItemPass::All);
        let importer = Importer::default();
        while self.intake.fill().is_active() {
            let (Message::Items(ItemBatch { ends, records }), _) = self.channel.receive()? else {
                bail!("the old process has sent an unexpected message");
            };
            let answered = match ends {
                Ends::Nothing => None,
                Ends::Answer => std::mem::replace(&mut wanted, self.ask(pass)?),
                Ends::Pass => wanted.take(),
            };
            store_records(self.intake, &importer, &records)?;
            answered.into_iter().for_each(|it| self.intake.answer(it));
            if ends == Ends::Pass {
                break;
            } else if std::mem::take(&mut is_first) {
                reach(UpgradeStep::Filling);
            }
            self.intake.store().stubs().wait_for_room();
        }
        Ok(())
    }

    fn ask(&self, others: ItemPass) -> Result<Option<Wanted>> {
        let wanted = self.intake.take_wanted(Duration::ZERO);
        let keys = wanted.iter().flat_map(Wanted::keys);
        let keys = keys.map(|key| key[..].into()).collect();
        self.channel.send(&Message::Want(Want { keys, others }))?;
        Ok(wanted)
    }
}

/// The journal and the replicas have these items already, so the store does not report them.
fn store_records(intake: Intake, importer: &Importer, records: &[u8]) -> Result<()> {
    let (store, now, mut items) = (intake.store(), intake.now(), Vec::new());
    for record in Records(records) {
        match record {
            Ok(Record::Item(item)) => items.push((item, None)),
            Ok(Record::Stub(item, stub)) => items.push((item, Some(stub))),
            Ok(Record::Dictionary(it)) if importer.add(it, store, now).is_ok() => {}
            _ => bail!(
                "the old process has sent a record that is neither an item nor a sound dictionary"
            ),
        }
    }
    // The cache misses of a whole batch overlap.
    for (item, _) in &items {
        store.probe(store.key(item.key)).load_bucket();
    }
    let (copier, mut count) = (store.copier().unobserved(), 0);
    for (item, stub) in items {
        let (attributes, state) = item.description(item.deadline.expiry(now));
        let is_taken = intake.offer_with(item.key, attributes, |key, attributes, now| match stub {
            None => importer.restore(copier, key, (attributes, state), &item, now),
            // If the flash tier has lost the value, the key is a miss.
            Some(stub) => {
                _ = importer.restore_stub(copier, key, (attributes, state), (&item, stub), now)
            }
        });
        count += usize::from(is_taken);
    }
    intake.fill().count(FillCounter::Copied, count);
    Ok(())
}
