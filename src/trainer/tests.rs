//! Tests of a store with `--compress`. Each test calls the trainer's steps itself, without a
//! thread.

use std::ops::Range;
use std::time::Duration;

use super::schedule::Schedule;
use super::{Trainer, estimate_compression};
use crate::clock::{Expiry, Now};
use crate::compress::test_values::ValueKind::{self, Html, Json, Php, Random};
use crate::compress::tests::encoders;
use crate::compress::{CodecWork, Compressed, FlushCount, Slot};
use crate::disk::fake::FakeDisk;
use crate::flash::fake;
use crate::store::{
    Delete, Fetch, Mode, Options, PAGE_BYTES, Put, Recompressed, SampledValue, Store, WriteError,
};

fn at(seconds: u64) -> Now {
    Now::new(seconds * 1000, (1_800_000_000 + seconds) * 1000)
}

fn new_store(megabytes: u64) -> Store {
    let options = Options {
        memory_bytes: megabytes << 20,
        compress: true,
        ..Options::default()
    };
    Store::new(options).unwrap()
}

fn put(store: &Store, mode: Mode, number: u64, value: &[u8]) {
    let put = Put::new(mode, value, number as u32 % 2, Expiry::NEVER);
    let stored = store.put(store.key(number.to_string().as_bytes()), &put, at(0));
    stored.unwrap();
}

fn fill(store: &Store, kind: ValueKind, numbers: Range<u64>) {
    numbers.for_each(|number| put(store, Mode::Set, number, &kind.value(number)));
}

fn get(store: &Store, number: u64) -> Option<Vec<u8>> {
    let found = store.get(store.key(number.to_string().as_bytes()), at(0));
    found.ok().map(|(_, value)| value)
}

fn assert_holds(store: &Store, kind: ValueKind, numbers: Range<u64>) {
    numbers.for_each(|number| assert!(get(store, number) == Some(kind.value(number)), "{number}"));
    store.check_integrity(at(0));
}

fn compressed_items(store: &Store) -> u64 {
    store.dictionaries().totals().items()
}

fn dictionaries(store: &Store) -> usize {
    store.dictionaries().installed().len()
}

#[test]
fn values_from_before_the_dictionary_are_compressed_and_look_the_same() {
    let store = new_store(16);
    fill(&store, Json, 0..2000);
    assert_holds(&store, Json, 0..1000);
    let describe = |number: u64| {
        let (key, mut seen) = (number.to_string(), None);
        store
            .copier()
            .peek(store.key(key.as_bytes()), at(50), |item| {
                seen = item.map(|it| {
                    (
                        it.attributes(),
                        it.eviction_state(),
                        it.idle_seconds(at(50)),
                        it.item_bytes(),
                    )
                })
            });
        seen.unwrap()
    };
    let (before, stored) = (
        Vec::from_iter((0..2000).map(describe)),
        store.report(at(0)).events.items_stored,
    );
    Trainer::new(&store).settle(at(50));
    assert_eq!(compressed_items(&store), 2000);
    assert!((0..2000).map(describe).eq(before));
    assert_eq!(store.report(at(50)).events.items_stored, stored);
    assert_holds(&store, Json, 0..2000);
}

#[test]
fn a_full_store_holds_more_than_twice_as_many_and_pays_for_its_dictionaries() {
    let store = new_store(16);
    fill(&store, Json, 0..50_000);
    let (plain_items, mut trainer) = (store.report(at(0)).items(), Trainer::new(&store));
    trainer.settle(at(0));
    for start in (50_000..170_000).step_by(1000) {
        fill(&store, Json, start..start + 1000);
        while store.upkeep(0, at(0)).has_more() {}
    }
    let report = store.report(at(0));
    assert!(
        report.items() > 2 * plain_items,
        "{} against {plain_items}",
        report.items()
    );
    let pages = report.classes.iter().map(|it| it.pages).sum::<usize>() + report.free_pages;
    let dictionary_bytes = store.dictionaries().memory_bytes();
    assert!(pages * PAGE_BYTES + report.index_bytes + dictionary_bytes <= 16 << 20);
    assert_holds(&store, Json, 169_000..170_000);
}

#[test]
fn read_values_that_have_shrunk_to_a_size_that_no_client_has_written_outlast_a_bulk_job() {
    let store = new_store(16);
    let page =
        |number: u64| format!("{number:05} {}", "the same long page ".repeat(60)).into_bytes();
    let held = |numbers: Range<u64>| {
        numbers
            .filter(|&it| get(&store, it) == Some(page(it)))
            .count()
    };
    (0..5000).for_each(|number| put(&store, Mode::Set, number, &page(number)));
    Trainer::new(&store).settle(at(0));
    assert_eq!(compressed_items(&store), 5000);
    let mut random = fastrand::Rng::with_seed(1);
    let noise = Vec::from_iter(std::iter::repeat_with(|| random.u8(..)).take(2000));
    assert_eq!(held(0..5000), 5000);
    (100_000..130_000).for_each(|number| put(&store, Mode::Set, number, &noise));
    assert_eq!(held(0..5000), 5000);
}

#[test]
fn a_new_kind_gets_a_dictionary_and_the_old_one_goes_with_its_last_item() {
    let (store, delete) = (new_store(64), Delete::default());
    let mut trainer = Trainer::new(&store);
    fill(&store, Json, 0..1000);
    trainer.settle(at(0));
    let first = store.dictionaries().installed().remove(0).dictionary;
    fill(&store, Html, 1000..3000);
    trainer.settle(at(0));
    let totals = store.dictionaries().totals();
    assert!(totals.items() == 3000 && totals.plain_bytes > 3 * totals.stored_bytes);

    let remove = |number: u64| {
        _ = store
            .delete(store.key(number.to_string().as_bytes()), &delete, at(0))
            .unwrap()
    };
    (1..1000).for_each(remove);
    trainer.settle(at(0));
    assert_holds(&store, Json, 0..1);
    assert_eq!(
        (dictionaries(&store), store.dictionaries().current().len()),
        (2, 1)
    );
    remove(0);
    trainer.step(at(0));
    assert_eq!(
        (dictionaries(&store), std::sync::Arc::strong_count(&first)),
        (1, 1)
    );
    assert_holds(&store, Html, 1000..3000);
}

#[test]
fn retired_dictionaries_are_emptied_when_slots_run_short() {
    let store = new_store(64);
    for (number, encoder) in (0..).zip(encoders().chunks(1).take(Slot::COUNT)) {
        (store
            .compression()
            .set_current(encoder, FlushCount::default(), at(0)))
        .unwrap();
        fill(&store, Php, 100 * number..100 * (number + 1));
    }
    assert_eq!(dictionaries(&store), Slot::COUNT);
    Trainer::new(&store).settle(at(0));
    assert_eq!(dictionaries(&store), 1);
    assert_holds(&store, Php, 0..100 * Slot::COUNT as u64);
}

#[test]
fn a_flush_drops_the_dictionaries_also_if_it_is_delayed_or_comes_during_a_review() {
    for delay in [0, 5] {
        let store = new_store(16);
        let mut trainer = Trainer::new(&store);
        fill(&store, Json, 0..1000);
        trainer.settle(at(0));
        fill(&store, Html, 1000..2000);
        let review = trainer.review(at(0));
        store.flush(
            Expiry::from_exptime(delay, at(0)).min(Expiry::from_exptime(delay - 1, at(0))),
            at(0),
        );
        store.upkeep(0, at(10));
        trainer.conclude(review, at(10));
        trainer.step(at(10));
        assert_eq!((dictionaries(&store), compressed_items(&store)), (0, 0));
    }
}

#[test]
fn random_values_counters_and_large_values_stay_plain_and_cost_no_memory() {
    let store = new_store(16);
    let (free_pages, mut trainer) = (store.report(at(0)).free_pages, Trainer::new(&store));
    fill(&store, Random, 0..2000);
    (2000..3000).for_each(|number| put(&store, Mode::Set, number, b"1000000000000000000"));
    (3000..3100).for_each(|number| put(&store, Mode::Set, number, &[b'x'; 16 << 10]));
    trainer.settle(at(0));
    assert_eq!((dictionaries(&store), compressed_items(&store)), (0, 0));
    store.flush(Expiry::PASSED, at(0));
    assert_eq!(store.report(at(0)).free_pages, free_pages);
}

#[test]
fn a_few_compressible_values_among_random_ones_are_not_worth_a_dictionary() {
    for (json_values, expected) in [(100, 0), (2000, 1)] {
        let store = new_store(64);
        fill(&store, Random, 0..50_000);
        fill(&store, Json, 50_000..50_000 + json_values);
        Trainer::new(&store).settle(at(0));
        assert_eq!(dictionaries(&store), expected, "{json_values}");
    }
}

#[test]
fn an_append_leaves_the_value_plain_until_a_rework_finds_it() {
    let store = new_store(16);
    fill(&store, Json, 0..500);
    let mut trainer = Trainer::new(&store);
    trainer.settle(at(0));
    for number in 0..100 {
        put(&store, Mode::Append, number, b"]");
        put(&store, Mode::Prepend, number, b"[");
    }
    assert_eq!(compressed_items(&store), 400);
    trainer.settle(at(0));
    assert_eq!(compressed_items(&store), 500);
    assert_eq!(
        get(&store, 7).unwrap(),
        [b"[", &Json.value(7)[..], b"]"].concat()
    );
}

#[test]
fn a_rework_never_puts_an_old_value_back_and_keeps_a_new_expiry() {
    let options = Options {
        cas: false,
        ..new_store(16).options().clone()
    };
    let (store, mut old) = (Store::new(options).unwrap(), SampledValue::default());
    fill(&store, Json, 0..2);
    (store
        .compression()
        .set_current(&encoders()[..1], FlushCount::default(), at(0)))
    .unwrap();
    let mut rework_around = |key: &[u8], meanwhile: &dyn Fn()| {
        assert!(store.compression().read(store.key(key), &mut old, at(0)));
        meanwhile();
        let replace = |new: Option<Compressed>| {
            store
                .compression()
                .replace(store.key(key), &old, new.unwrap(), at(0))
        };
        store.dictionaries().recompress(&old.plain, None, replace)
    };
    assert_eq!(
        rework_around(b"0", &|| put(&store, Mode::Set, 0, b"new")),
        Recompressed::Skipped
    );
    assert_eq!(get(&store, 0).unwrap(), b"new");

    let touch = Fetch {
        touch: Some(Expiry::from_exptime(100, at(0))),
        ..Fetch::default()
    };
    let touch_it = || _ = store.fetch(store.key(b"1"), &touch, at(0), |_| ());
    assert_eq!(rework_around(b"1", &touch_it), Recompressed::Done);
    assert_eq!(
        Some(store.get(store.key(b"1"), at(0)).unwrap().0.expiry),
        touch.touch
    );
}

#[test]
fn reviews_grow_rare_while_nothing_changes_and_come_back_when_the_gain_falls() {
    const REVIEW: Duration = Duration::from_millis(100);
    let (mut schedule, mut work, mut ms) = (Schedule::default(), CodecWork::default(), 0);
    // Simulates writes of 100 MB a second for `seconds`, of which compression saves
    // `saved_percent`. Returns the number of reviews.
    let mut reviews_in = |seconds: u64, saved_percent: u64| {
        let mut step = |_: &u64| {
            (ms, work.offered_bytes) = (ms + 20, work.offered_bytes + 2_000_000);
            work.saved_bytes += 20_000 * saved_percent;
            let now = Now::new(ms, ms);
            let is_due = schedule.is_due(work, FlushCount::default(), now);
            is_due
                .then(|| schedule.note_review(work, (false, REVIEW), 16 << 20, now))
                .is_some()
        };
        (0..50 * seconds).filter(&mut step).count()
    };
    assert!(reviews_in(1, 70) >= 3);
    reviews_in(59, 70);
    assert!(
        (1..=10).contains(&reviews_in(100, 70)),
        "at most 1% of the time"
    );
    assert!(reviews_in(1, 30) >= 2);
}

#[test]
fn tiny_blocks_and_stubs_in_a_class_of_values_outlast_the_values_that_go_to_flash() {
    // A small store puts tiny blocks into the class of the other values. With long keys, the stubs
    // lie there too.
    for key_lens in [5..6, 100..101, 5..250] {
        let store = new_store(16);
        let file = fake::file_on(&FakeDisk::default()).unwrap();
        let flash = fake::attach(&store, file, 64, &fake::settings());
        let set = |number: u64, value: &[u8]| {
            let key_len = key_lens.start + number as usize % key_lens.len();
            let key = format!("{number:0key_len$}");
            let put = Put::new(Mode::Set, value, 0, Expiry::NEVER);
            while let Err(error) = store.put(store.key(key.as_bytes()), &put, at(0)) {
                assert!(error == WriteError::FlashBusy && flash.settle(&store, at(0)));
            }
        };
        (0..3000).for_each(|number| set(number, &Html.value(number)));
        Trainer::new(&store).settle(at(0));
        (3000..3020).for_each(|number| set(number, &[b'v'; 600]));
        assert_eq!(compressed_items(&store), 3020);
        (4000..4400).for_each(|number| set(number, &[b'v'; 100_000]));
        let (items, on_flash) = (store.report(at(0)).items(), flash.status().values);
        assert_eq!(items, 3420, "{key_lens:?}");
        assert!(
            on_flash > 400,
            "only {on_flash} values are on flash: {key_lens:?}"
        );
        store.check_integrity(at(0));
    }
}

#[test]
fn the_estimate_is_near_what_compression_then_gives_and_changes_nothing() {
    let store = new_store(64);
    fill(&store, Json, 0..10_000);
    let estimate = estimate_compression(&store, at(0)).ratio.unwrap();
    assert_eq!((compressed_items(&store), dictionaries(&store)), (0, 0));
    Trainer::new(&store).settle(at(0));
    let totals = store.dictionaries().totals();
    let real = totals.plain_bytes as f64 / totals.stored_bytes as f64;
    assert!((estimate / real - 1.0).abs() < 0.1, "{estimate} for {real}");
}

#[test]
fn a_few_large_values_that_hold_most_of_the_bytes_lower_the_estimate() {
    let store = new_store(64);
    fill(&store, Json, 0..10_000);
    (10_000..10_040).for_each(|number| put(&store, Mode::Set, number, &[b'v'; 900_000]));
    let estimate = estimate_compression(&store, at(0)).ratio.unwrap();
    assert!((1.02..1.2).contains(&estimate), "{estimate}");
}

#[test]
fn counters_gain_nothing_and_a_few_values_give_no_estimate() {
    let store = new_store(16);
    fill(&store, Json, 0..3);
    let estimate = estimate_compression(&store, at(0));
    assert_eq!((estimate.sampled_values, estimate.ratio), (3, None));
    (0..1000).for_each(|number| put(&store, Mode::Set, number, b"17"));
    assert_eq!(estimate_compression(&store, at(0)).ratio, Some(1.0));
}
