//! Lets a replica follow its primary while its own items are still coming from a predecessor.
//!
//! A change from the primary must not be overtaken by the older item that it replaces or removes. So the
//! replica waits for the keys of a frame before it applies the frame, as a client's request would.

use std::time::Duration;

use crate::clock::{Expiry, Now};
use crate::fill::Fill;
use crate::persist::record::{Control, Record, Records};
use crate::store::{KeyBytes, Store};

/// The replica's thread is no loop, so nothing wakes it, and it looks for the answer this often.
const POLL_INTERVAL: Duration = Duration::from_micros(100);
const NO_LOOP: usize = usize::MAX;

/// Returns once no item can arrive any more that these records change.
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
