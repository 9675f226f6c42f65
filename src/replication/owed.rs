//! Keys whose items a replica is to be sent whole, as they are when their turn comes.
//!
//! That is sound for the same reason as a copy is: every later change to the item follows.

use std::collections::BTreeSet;

use crate::clock::Now;
use crate::flash::{Arrival, FlashEvent, Loads};
use crate::persist::frame::Frames;
use crate::persist::{Exporter, record};
use crate::store::{Change, FoundStub, Loss, Store};

/// What one replica is still owed.
#[derive(Default)]
pub struct Owed(BTreeSet<Box<[u8]>>);

impl Owed {
    /// Adds a key, unless it is there.
    pub fn add(&mut self, key: &[u8]) {
        self.0.insert(key.into());
    }

    /// Whether all have been sent.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds records until `out` is so long, or a value must first be read from flash. Returns how many
    /// of them are items.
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

    /// Asks for as many of the next values as can be read together.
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
