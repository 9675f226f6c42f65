//! The keys whose whole items are *owed* to a replica, because they could not be sent at once. Each
//! item is sent as it is when its turn comes.
//!
//! Sending an item late is correct for the same reason as a full copy is: every later change to the
//! item follows it in the stream.

use std::collections::BTreeSet;

use crate::clock::Now;
use crate::flash::{Arrival, FlashEvent, Loads};
use crate::persist::frame::Frames;
use crate::persist::{Exporter, record};
use crate::store::{Change, FoundStub, Loss, Store};

/// The keys whose items one replica has yet to be sent.
#[derive(Default)]
pub struct Owed(BTreeSet<Box<[u8]>>);

impl Owed {
    /// Adds a key, unless it is already owed.
    pub fn add(&mut self, key: &[u8]) {
        self.0.insert(key.into());
    }

    /// Returns whether every owed item has been sent.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Appends the records of owed items to `out`, until `out` has reached `limit_bytes` or a value
    /// must first be read from flash. A key without an item is sent as absent. Returns the number
    /// of item records appended.
    pub fn settle(
        &mut self,
        (store, mut loads): (&Store, Option<&mut Loads>),
        (exporter, out): (&mut Exporter, &mut Frames),
        limit_bytes: usize,
        now: Now,
    ) -> u64 {
        let mut items = 0;
        while out.len() < limit_bytes
            && let Some(bytes) = self.0.first()
        {
            let (key, mut on_flash, mut is_sent) = (store.key(bytes), None, true);
            store.copier().peek(key, now, |item| {
                on_flash = item.and_then(|item| item.stub());
                let arrival = on_flash.map(|stub| loads.as_ref()?.get(stub));
                match (item, arrival) {
                    (None, _) => {
                        record::write_change(out.next_record(), Change::Absent(bytes), now)
                    }
                    (Some(item), None) => exporter.write_item(out.next_record(), item, None, now),
                    (Some(item), Some(Some(Arrival::Value(value)))) => {
                        exporter.write_item(out.next_record(), item, Some(value), now)
                    }
                    (Some(_), Some(_)) => return is_sent = false,
                }
                items += u64::from(item.is_some());
            });
            if let Some((stub, loads)) = on_flash.zip(loads.as_mut()) {
                match loads.get(stub) {
                    None => {
                        self.request(store, loads, now);
                        break;
                    }
                    Some(Arrival::Lost)
                        if store.stubs().remove(key, stub, Loss::Damaged, now).is_ok() =>
                    {
                        loads.flash().count(FlashEvent::LostValue);
                    }
                    Some(Arrival::Lost | Arrival::Value(_)) => {}
                }
                loads.release(stub, now);
            }
            if is_sent {
                self.0.pop_first();
            }
        }
        items
    }

    /// Starts to read the next owed values from flash, as many as `loads` has room for.
    fn request(&self, store: &Store, loads: &mut Loads, now: Now) {
        for key in &self.0 {
            if let Some(FoundStub { stub, .. }) = store.stubs().find(store.key(key), now) {
                loads.request(key, stub);
                if !loads.has_room() {
                    return;
                }
            }
        }
    }
}
