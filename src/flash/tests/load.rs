//! Tests of the cleaner while a snapshot and its journal are being loaded.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::FlashFixture;
use crate::flash::cleaner::{Cleaner, wanted_free};

#[test]
fn a_load_moves_the_values_of_its_snapshot_only_when_writers_would_wait_otherwise() {
    let fixture = FlashFixture::new(32);
    let (log, policy) = (&fixture.flash.log, fixture.store.admin().policy().flash);
    let sequences = || log.segments().into_iter().map(|it| it.sequence);
    let mut keys = 0..;
    let mut fill_until_free = |segments: usize| {
        while sequences().filter(|&it| it == 0).count() > segments {
            fixture.set(keys.next().unwrap(), 50_000);
            while fixture.flash.write_next() {}
        }
        keys.start
    };
    let free_segments = log.low_segments() + 1;
    assert!(free_segments < wanted_free(policy, log));
    (0..fill_until_free(free_segments))
        .step_by(3)
        .for_each(|key| fixture.delete(key));

    let outdates_snapshot = &AtomicBool::new(false);
    let cleaner = Cleaner {
        log,
        store: &fixture.store,
        policy,
        loaded_sequence: sequences().max().unwrap(),
        outdates_snapshot,
        now: &|| fixture.now(),
    };
    assert!(!cleaner.step().has_more() && !outdates_snapshot.load(SeqCst));
    fill_until_free(log.low_segments());
    assert!(cleaner.step().has_more() && outdates_snapshot.load(SeqCst));
}
