//! Lets a replica follow its primary during an upgrade, while the replica's own items are still
//! arriving from the old process.
//!
//! An item that arrives late from the old process must not undo a newer change from the primary. So
//! before the replica applies a frame, it waits for the items of the frame's keys, just as a
//! client's request would.

use std::time::Duration;

use crate::clock::{Expiry, Now};
use crate::fill::Fill;
use crate::persist::record::{Control, Record, Records};
use crate::store::{KeyBytes, Store};

/// How often the replica's thread checks whether its keys have arrived. It must poll, because the
/// fill wakes only event loops.
const POLL_INTERVAL: Duration = Duration::from_micros(100);
const NO_LOOP: usize = usize::MAX;

/// Waits until no item that these records change can still arrive from the old process.
pub fn await_items(fill: &Fill, records: &[u8], store: &Store, now: Now) {
    let mut keys = Vec::new();
    for record in Records(records).map_while(Result::ok) {
        let key = match record {
            Record::Item(item) | Record::Extend(item, _) | Record::Stub(item, _) => item.key,
            Record::Amend { key, .. } | Record::Absent(key) => key,
            Record::Flush => return fill.note_flush(Expiry::PASSED, now),
            Record::FlushPrefix(prefix) => {
                fill.note_prefix_flush(prefix);
                continue;
            }
            Record::Control(Control::FlushDue(due)) => {
                fill.note_flush(due.expiry(now), now);
                continue;
            }
            Record::Dictionary(_) | Record::ForgetDictionary(_) | Record::Control(_) => continue,
        };
        if fill.lacks(store, store.key(key), now) {
            keys.extend(KeyBytes::try_from(key));
        }
    }
    let ticket = (!keys.is_empty()).then(|| fill.ask(keys, NO_LOOP, now));
    while ticket.flatten().is_some_and(|it| !fill.is_answered(it)) {
        fill.sleep(POLL_INTERVAL);
    }
}
