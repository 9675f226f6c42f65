//! Moves the items from the predecessor's store, which no request changes any more, to the
//! successor's store.
//!
//! The successor sends a `Want` with the keys that requests are waiting for. The predecessor
//! answers with the items of those keys, and fills the answer up with the next items of a walk over
//! its store. One whole walk is a *pass*. With a flash tier, a pass for the stubs (the items whose
//! values are on flash) comes before the pass for all items.
//!
//! The predecessor removes each item as it sends it, so no item arrives twice. All items travel on
//! one ordered channel. So once a `Want` is answered, the successor has everything that the
//! predecessor had for those keys. Clients may then change the keys, and no old item can arrive
//! later and undo the change.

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

/// An answer is filled up to this size with items that no request has asked for. A request that
/// waits for its key has at most two such batches ahead of it, so the batches are kept small.
const BATCH_BYTES: usize = 32 << 10;
/// The most steps of the walk over the store for one answer, even if those steps find few items.
const BATCH_STEPS: usize = 16;
/// An answer above this size is sent in parts, so that it never holds many large values in memory
/// at once.
const PART_BYTES: usize = 256 << 10;
/// How long the successor waits for the predecessor before it gives up. The limit is needed because
/// requests wait for the answer too.
const PATIENCE: Duration = Duration::from_secs(10);

/// Answers each `Want` of the successor until the store is empty. This runs in the predecessor, and
/// fails if the successor closes the channel before then.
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
                // Each pass is a separate stream of records, which must carry the compression
                // dictionaries that it needs.
                exporter = Exporter::new(true);
                send(&mut records, Ends::Pass)?
            }
            (Progress::Done, ItemPass::All) => return send(&mut records, Ends::Pass),
        }
    }
}

/// Fetches the predecessor's items. It runs in the successor, as the source of that process's fill.
pub struct Receiver<'a> {
    channel: &'a Channel,
    intake: Intake<'a>,
}

impl<'a> Receiver<'a> {
    /// Creates a receiver that asks for items over `channel`, and stores them through `intake`.
    pub fn new(channel: &'a Channel, intake: Intake<'a>) -> Result<Self> {
        channel.set_patience(Some(PATIENCE))?;
        Ok(Self { channel, intake })
    }

    /// Fetches the items whose values are on flash. Call it before any request is served, because
    /// the flash tier cannot tell which of its space is free until it knows all these items.
    pub fn take_stubs(&self) -> Result<()> {
        self.take(ItemPass::Stubs)
    }

    /// Fetches all remaining items, and gives priority to the keys that requests wait for. Returns
    /// early if the fill ends.
    pub fn take_items(&self) -> Result<()> {
        self.take(ItemPass::All)
    }

    /// Fetches the items of one pass.
    ///
    /// The next batch is requested before the current batch is stored, so that both processes work
    /// at the same time. It is requested only after the current batch has fully arrived, so that
    /// the processes are never both blocked in a send.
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

    /// Sends a `Want` for the keys that requests are waiting for. Returns those keys, which the
    /// caller must mark as answered when their items have been stored.
    fn ask(&self, others: ItemPass) -> Result<Option<Wanted>> {
        let wanted = self.intake.take_wanted(Duration::ZERO);
        let keys = wanted.iter().flat_map(Wanted::keys);
        let keys = keys.map(|key| key[..].into()).collect();
        self.channel.send(&Message::Want(Want { keys, others }))?;
        Ok(wanted)
    }
}

/// Stores the items of one batch. The journal and the replicas already have these items, so the
/// store does not report them to its observer.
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
    // Prefetch the buckets of the whole batch, so that their cache misses overlap.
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
