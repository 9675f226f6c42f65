//! Tests of a lock-free read, with a write injected at each point along the read's path.
//!
//! The write runs on the reader's own thread, between two steps of the read, so no race is left to
//! luck. The write always comes before the read is validated, so the read must return the state
//! after the write.

use std::cell::Cell;

use super::*;
use crate::store::racy::LOCK_FREE;

const KEY: &str = "the key that is read";
const OLD: &[u8] = &[b'o'; 100];
const NEW: &[u8] = &[b'n'; 100];

#[derive(Clone, Copy, Debug, PartialEq)]
enum PausePoint {
    AfterProbe,
    AfterLocate,
    /// The key has been compared, and the value is about to be copied.
    BeforeCopy,
    AfterCopy,
}

const POINTS: [PausePoint; 4] = [
    PausePoint::AfterProbe,
    PausePoint::AfterLocate,
    PausePoint::BeforeCopy,
    PausePoint::AfterCopy,
];

/// Reads [`KEY`], and runs `write` at `point`. If the read never reaches that point, `write` runs
/// at the end.
fn read_across(bench: &StoreFixture, point: PausePoint, write: &dyn Fn()) -> Option<Vec<u8>> {
    let pending = Cell::new(Some(write));
    let pass = |reached| {
        if reached == point {
            pending.take().inspect(|write| write());
        }
    };
    let (store, mut out) = (&bench.store, b"earlier replies".to_vec());
    let reader = store.reader(bench.now());
    let mut probe = store.probe(store.key(KEY.as_bytes()));
    pass(PausePoint::AfterProbe);
    probe.load_item();
    pass(PausePoint::AfterLocate);
    let read = reader.read(&probe, &mut out, |out: &mut Vec<u8>, hit: &Hit| {
        pass(PausePoint::BeforeCopy);
        hit.finish_reply(hit.begin_reply(out, 0), b"", 0);
        pass(PausePoint::AfterCopy);
    });
    pending.take().inspect(|write| write());
    if read.is_err_and(|unserved| unserved == Unserved::NeedsLock) {
        assert_eq!(out, b"earlier replies");
        return bench.get(KEY);
    }
    let value = out.strip_prefix(b"earlier replies").unwrap();
    assert!(read.is_ok() || value.is_empty(), "a miss has left bytes");
    read.ok().map(|_| value.to_vec())
}

/// Checks that the read returns `expected` at whichever point `write` is injected. Each point gets
/// a new store from `prepare`.
#[track_caller]
fn assert_read(
    prepare: impl Fn() -> StoreFixture,
    write: impl Fn(&StoreFixture),
    expected: Option<&[u8]>,
) {
    // Without `LOCK_FREE`, the value is copied under the lock, so no write can come at the last two
    // points.
    for &point in &POINTS[..if LOCK_FREE { POINTS.len() } else { 2 }] {
        let bench = prepare();
        let read = read_across(&bench, point, &|| write(&bench));
        assert_eq!(read.as_deref(), expected, "with the write at {point:?}");
        assert_eq!(bench.get(KEY).as_deref(), expected);
        bench.report();
    }
}

fn holding(value: &[u8], exptime: i64) -> StoreFixture {
    let bench = StoreFixture::new(16);
    bench.put(KEY, value, exptime).unwrap();
    bench
}

fn plain() -> StoreFixture {
    holding(OLD, 0)
}

fn delete(bench: &StoreFixture, key: &str) {
    let (store, now) = (&bench.store, bench.now());
    (store.delete(store.key(key.as_bytes()), &Delete::default(), now)).unwrap();
}

/// Stores keys that are as long as [`KEY`], so that their items reuse any chunk that it has freed.
fn reuse_chunks(bench: &StoreFixture, count: usize) {
    for number in 0..count {
        bench.put(&format!("{number:020}"), NEW, 0).unwrap();
    }
}

#[test]
fn a_read_across_an_overwrite_gives_the_new_value() {
    // The lengths cover an overwrite in place with the same length, one in place with another
    // length, a move to another class, and a large value.
    for len in [100, 97, 5000, 100_000] {
        let new = vec![b'n'; len];
        let overwrite = |bench: &StoreFixture| _ = bench.put(KEY, &new, 0).unwrap();
        assert_read(plain, overwrite, Some(&new));
    }
}

#[test]
fn a_read_across_an_increment_gives_the_new_number() {
    let increment = |bench: &StoreFixture| {
        let by_one = Arithmetic {
            delta: 1,
            ..Arithmetic::default()
        };
        let key = bench.store.key(KEY.as_bytes());
        bench.store.arithmetic(key, &by_one, bench.now()).unwrap();
    };
    assert_read(|| holding(b"999", 0), increment, Some(b"1000"));
}

#[test]
fn a_read_across_a_delete_misses() {
    assert_read(plain, |bench| delete(bench, KEY), None);
}

#[test]
fn a_read_across_a_first_set_finds_the_item() {
    for point in [PausePoint::AfterProbe, PausePoint::AfterLocate] {
        let bench = StoreFixture::new(16);
        let read = read_across(&bench, point, &|| _ = bench.put(KEY, NEW, 0).unwrap());
        assert_eq!(read.as_deref(), Some(NEW));
    }
}

#[test]
fn a_read_across_an_eviction_does_not_give_the_chunks_next_item() {
    assert_read(plain, |bench| reuse_chunks(bench, 150_000), None);
}

#[test]
fn a_read_across_an_expiry_that_another_thread_has_seen_misses() {
    let sweep = |bench: &StoreFixture| {
        while bench.store.upkeep(0, Now::new(5000, 0)).has_more() {}
        reuse_chunks(bench, 1);
    };
    assert_read(|| holding(OLD, 1), sweep, None);
}

#[test]
fn a_read_across_a_touch_into_the_past_misses() {
    let touch = |bench: &StoreFixture| {
        let touch = Fetch {
            touch: Some(Expiry::PASSED),
            ..Fetch::default()
        };
        let key = bench.store.key(KEY.as_bytes());
        (bench.store.fetch(key, &touch, bench.now(), |_| ())).unwrap();
    };
    assert_read(plain, touch, None);
}

#[test]
fn a_read_across_a_page_move_finds_the_item_in_its_new_place() {
    // After the deletes, the item is alone in its page, and the other page has room for it.
    let prepare = || {
        let bench = plain();
        reuse_chunks(&bench, 10_000);
        (0..8000).for_each(|number| delete(&bench, &format!("{number:020}")));
        bench
    };
    let move_and_reuse = |bench: &StoreFixture| {
        let (store, now) = (&bench.store, bench.now());
        let shard = store.admin().reassign(None, None, now).unwrap();
        while store.admin().advance_reassign(shard, now).has_more() {}
        assert_eq!(bench.report().events.items_rescued, 1);
        bench.fill("large", 100, 10_000, 0);
    };
    assert_read(prepare, move_and_reuse, Some(OLD));
}

#[test]
fn a_read_across_the_growth_of_the_index_finds_the_item() {
    // With these numbers of keys, the index has just begun to grow, is half way through growing,
    // and has grown twice.
    for keys in [32_800, 33_300, 140_000] {
        assert_read(plain, |bench| bench.fill("k", keys, 1, 0), Some(OLD));
    }
}

#[test]
fn a_read_across_the_shrinking_of_the_index_finds_the_item() {
    const KEYS: usize = 40_000;
    let prepare = || {
        let bench = plain();
        bench.fill("k", KEYS, 1, 0);
        bench.settle();
        (0..KEYS).for_each(|number| delete(&bench, &format!("k{number}")));
        bench
    };
    let shrink_and_reuse = |bench: &StoreFixture| {
        let index_bytes = bench.report().index_bytes;
        bench.settle();
        assert!(bench.report().index_bytes < index_bytes);
        bench.fill("large", 300, 10_000, 0);
    };
    assert_read(prepare, shrink_and_reuse, Some(OLD));
}

#[test]
fn a_read_across_a_flush_misses() {
    let flush = |bench: &StoreFixture| bench.store.flush(Expiry::PASSED, bench.now());
    assert_read(plain, flush, None);
    let flush_and_reuse = |bench: &StoreFixture| {
        flush(bench);
        reuse_chunks(bench, 1);
    };
    assert_read(plain, flush_and_reuse, None);
}

#[test]
fn a_read_misses_once_a_delayed_flush_is_due_that_nobody_has_carried_out() {
    let mut bench = plain();
    bench.store.flush(bench.expiry(1), bench.now());
    assert_eq!(bench.get(KEY).as_deref(), Some(OLD));
    bench.uptime_ms += 2000;
    assert_eq!(bench.get(KEY), None);
}

#[test]
fn a_read_across_a_lower_limit_does_not_give_the_zeros_of_a_released_page() {
    let prepare = || {
        let bench = plain();
        reuse_chunks(&bench, 90_000);
        bench
    };
    let lower = |bench: &StoreFixture| {
        let place =
            || (bench.store.table().lock(0, bench.now())).find(bench.store.key(KEY.as_bytes()));
        let before = place();
        bench.store.admin().set_limit(8 * MB).unwrap();
        bench.settle();
        assert!(place() != before, "the key's page has stayed");
    };
    // The key's page has the oldest items, so that page is given up. The item may be evicted or
    // moved to a free chunk, so a run without a race finds out which.
    let outcome = {
        let bench = prepare();
        lower(&bench);
        bench.get(KEY)
    };
    assert!(outcome.as_deref().is_none_or(|value| value == OLD));
    assert_read(prepare, lower, outcome.as_deref());
}

#[test]
fn a_read_across_the_removal_of_another_key_with_its_tag_finds_its_own_item() {
    let bench = StoreFixture::new(16);
    let place = |key: &str| {
        let hash = bench.store.key(key.as_bytes()).hash;
        (hash.tag(), hash.bucket_bits() / 4)
    };
    let mut candidates = (0..).map(|number| format!("{number:020}"));
    let twin = candidates.find(|key| place(key) == place(KEY)).unwrap();
    let prepare = || {
        let bench = StoreFixture::new(16);
        bench.put(&twin, NEW, 0).unwrap();
        bench.put(KEY, OLD, 0).unwrap();
        bench
    };
    assert_read(prepare, |_| {}, Some(OLD));
    assert_read(prepare, |bench| delete(bench, &twin), Some(OLD));
}

#[test]
fn a_reader_survives_any_bytes_where_its_bucket_and_its_item_were() {
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..40 {
        // In odd rounds the index grows into pages of its own, which the flush frees for values.
        let prepare = || {
            let bench = StoreFixture::new(8);
            bench.fill("k", 34_000 * (round % 2), 1, 0);
            bench.fill("before", round * 7, 100, 0);
            bench.put(KEY, OLD, 0).unwrap();
            bench
        };
        let mut noise = vec![0xff; 16_000];
        if round >= 2 {
            rng.fill(&mut noise);
        }
        let overrun = |bench: &StoreFixture| {
            bench.store.flush(Expiry::PASSED, bench.now());
            (0..600).for_each(|number| _ = bench.put(&number.to_string(), &noise, 0).unwrap());
        };
        assert_read(prepare, overrun, None);
    }
}

#[test]
fn a_read_that_fails_its_validation_leaves_no_mark_on_the_chunks_next_item() {
    let bench = plain();
    let replace = || {
        delete(&bench, KEY);
        reuse_chunks(&bench, 1);
    };
    let point = if LOCK_FREE {
        PausePoint::AfterCopy
    } else {
        PausePoint::AfterLocate
    };
    assert_eq!(read_across(&bench, point, &replace), None);
    let (name, mut fetched) = (format!("{:020}", 0), None);
    (bench.store.copier()).peek(bench.store.key(name.as_bytes()), bench.now(), |item| {
        fetched = item.map(Item::fetched)
    });
    assert_eq!(fetched, Some(false));
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn a_mark_that_lands_on_a_free_chunk_is_not_taken_for_an_item() {
    let bench = StoreFixture::new(8);
    reuse_chunks(&bench, 40_000);
    let name = format!("{:020}", 0);
    let mut probe = bench.store.probe(bench.store.key(name.as_bytes()));
    probe.load_item();
    let (cell, mark) = probe.mark().map(|cell| (cell, cell.get())).unwrap();
    delete(&bench, &name);
    // This is the write of a reader that was descheduled after its validation.
    cell.set(mark);
    assert_eq!(bench.report().items(), 39_999);
    bench.fill("large", 300, 100_000, 0);
    bench.report();
}

#[test]
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn an_item_is_read_and_marked_and_an_absent_one_missed_while_the_shard_is_locked() {
    let bench = plain();
    let locked = bench.store.table().lock(0, bench.now());
    assert_eq!(bench.get(KEY).as_deref(), Some(OLD));
    assert_eq!(bench.get("absent"), None);
    let key = bench.store.key(KEY.as_bytes());
    assert!(locked.peek(key, bench.now()).unwrap().fetched());
}

#[test]
fn a_reader_gets_whole_values_while_a_writer_never_rests() {
    const LEN: usize = 8000;
    let bench = holding(&[0; LEN], 0);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let (mut last, mut changes) = (0, 0);
            while changes < 200 {
                let value = bench.get(KEY).unwrap();
                assert!(value == [value[0]; LEN], "a torn value");
                changes += usize::from(std::mem::replace(&mut last, value[0]) != value[0]);
            }
        });
        for byte in (0..=u8::MAX).cycle().take_while(|_| !reader.is_finished()) {
            bench.put(KEY, &[byte; LEN], 0).unwrap();
        }
    });
}
