//! Where the pages go.

use super::*;

fn pages(report: &Report) -> usize {
    report
        .classes
        .iter()
        .map(|class| class.pages)
        .sum::<usize>()
        + report.index_bytes / PAGE_BYTES
}

/// Hits, in percent, on the fourth pass over 32 MB of large values in a store full of small ones.
fn hits_after_a_shift(bench: &Bench, small_ones_were_read: bool) -> usize {
    bench.fill("small", 800_000, 60, 0);
    if small_ones_were_read {
        bench.hits("small", 800_000);
    }
    let pass = || {
        let missed = |number: &usize| bench.get(&format!("large{number}")).is_none();
        let fill = |number| bench.put(&format!("large{number}"), &[0; 4096], 0).unwrap();
        (0..8192).filter(missed).map(fill).count()
    };
    100 - [pass(), pass(), pass(), pass()][3] * 100 / 8192
}

#[test]
fn pages_follow_a_shift_in_sizes() {
    for (threads, read) in [(1, false), (2, true)] {
        let bench = Bench::with(64, |options| options.threads = threads);
        let hits = hits_after_a_shift(&bench, read);
        assert!(hits >= 97, "{hits}% with {threads} threads");
        bench.report();
    }
}

#[test]
fn without_automove_pages_stay() {
    let bench = Bench::with(64, |options| options.policy.automove = 0);
    assert!(hits_after_a_shift(&bench, false) < 5);
}

#[test]
fn pages_move_to_the_shard_that_has_the_load() {
    let bench = Bench::with(64, |options| options.threads = 2);
    bench.fill("old", 70_000, 1000, 0);
    let in_first_shard = |key: &String| {
        bench
            .store
            .table()
            .shard_of(bench.store.key(key.as_bytes()))
            == 0
    };
    for key in (0..40_000)
        .map(|number| format!("new{number}"))
        .filter(in_first_shard)
    {
        bench.put(&key, &[0; 10_000], 0).unwrap();
        (0..2).for_each(|thread| _ = bench.store.upkeep(thread, bench.now()));
    }
    assert!(bench.store.table().lock(0, bench.now()).pages() > 56);
    bench.report();
}

#[test]
fn values_of_every_size_are_taken_and_fill_a_small_store() {
    let bench = Bench::with(64, |options| options.threads = 16);
    let (mut random, value) = (fastrand::Rng::with_seed(1), vec![0; 1 << 20]);
    for number in 0..6000 {
        let len = (random.f64() * 20.0).exp2() as usize;
        bench
            .put(&format!("key{number}"), &value[..len], 0)
            .unwrap();
    }
    let live = bench.report().item_bytes();
    assert!(live >= 46 << 20, "{} MB", live >> 20);
}

#[test]
fn large_values_stay_in_few_pieces_and_fill_the_store_however_long_it_churns() {
    let (bench, mut random, value) = (
        Bench::new(32),
        fastrand::Rng::with_seed(1),
        vec![0; 1 << 20],
    );
    for _ in 0..30_000 {
        let key = format!("key{}", random.u32(..1500));
        if bench.get(&key).is_none() || random.u8(..4) == 0 {
            bench
                .put(&key, &value[..random.usize(17_000..120_000)], 0)
                .unwrap();
        }
    }
    let shard = bench.store.table().lock(0, bench.now());
    let items = (0..1500).filter_map(|n| {
        shard
            .items()
            .find(bench.store.key(format!("key{n}").as_bytes()))
    });
    let pieces: usize = items
        .map(|item| shard.items().slabs().large_value(item).count())
        .sum();
    drop(shard);
    let live = bench.report().item_bytes();
    assert!(
        live / pieces >= 16 << 10,
        "pieces of {} bytes",
        live / pieces
    );
    assert!(live >= 30 << 20, "{live} bytes");
}

#[test]
fn rising_sizes_evict_nothing_while_the_store_is_mostly_empty() {
    for threads in [1, 2, 16] {
        let bench = Bench::with(64, |options| options.threads = threads);
        for number in 0..400 {
            bench
                .put(&format!("key{number}"), &vec![0; number * number], 0)
                .unwrap();
        }
        assert_eq!(bench.hits("key", 400), 400);
    }
}

#[test]
fn the_largest_value_fits_whatever_has_the_pages() {
    for (megabytes, max_value_bytes) in [(2, 1 << 20), (4, 2 << 20), (64, 32 << 20)] {
        let bench = Bench::with(megabytes, |options| {
            (options.max_value_bytes, options.threads) = (max_value_bytes, 4);
        });
        let value: Vec<u8> = (0..max_value_bytes).map(|at| (at % 251) as u8).collect();
        for round in 0..3 {
            bench.fill("small", megabytes as usize * 5000, 150, 0);
            bench.put(&format!("large{round}"), &value, 0).unwrap();
            assert!(bench.get(&format!("large{round}")) == Some(value.clone()));
            assert!(pages(&bench.report()) <= megabytes as usize);
        }
    }
}

#[test]
fn a_reassigned_page_keeps_its_items_where_there_is_room() {
    let bench = Bench::new(64);
    bench.fill("key", 4000, 1000, 0);
    for number in (0..4000).step_by(2) {
        let key = format!("key{number}");
        bench
            .store
            .delete(
                bench.store.key(key.as_bytes()),
                &Delete::default(),
                bench.now(),
            )
            .unwrap();
    }
    let from = bench
        .report()
        .classes
        .iter()
        .max_by_key(|class| class.pages)
        .unwrap()
        .id;
    let to = ClassId::from_number(1);
    let reassign = || {
        let shard = bench.store.admin().reassign(Some(from), to, bench.now())?;
        while bench
            .store
            .admin()
            .advance_reassign(shard, bench.now())
            .has_more()
        {}
        Ok(bench.report())
    };
    let report = std::iter::repeat_with(reassign)
        .find(|r| r.as_ref().unwrap().classes[from.index()].pages == 3);
    let report = report.unwrap().unwrap();
    assert!(report.events.items_rescued > 0 && report.classes[0].pages > 0);
    assert_eq!(bench.hits("key", 4000), 2000);

    let report = std::iter::repeat_with(reassign)
        .map_while(Result::ok)
        .last()
        .unwrap();
    assert_eq!(reassign().map(drop), Err(ReassignError::NoSpare));
    assert_eq!(
        report.items() + report.class_events().evicted as usize,
        2000
    );
    assert_eq!(report.items(), report.classes[from.index()].chunks_per_page);
}

#[test]
fn a_step_of_a_page_move_passes_over_a_bounded_number_of_items_that_were_hit() {
    let bench = Bench::new(64);
    bench.fill("key", 300_000, 100, 0);
    assert_eq!(bench.hits("key", 300_000), 300_000);
    let passed = || {
        let events = bench.store.report(bench.now()).class_events();
        events.moves_to_warm + events.moves_to_cold + events.moves_within_lru
    };
    let at_first = passed();
    for _ in 0..3 {
        let (shard, mut more) = (
            bench
                .store
                .admin()
                .reassign(None, None, bench.now())
                .unwrap(),
            true,
        );
        while more {
            let before = passed();
            more = bench
                .store
                .admin()
                .advance_reassign(shard, bench.now())
                .has_more();
            assert!(passed() - before < 8 << 10, "{}", passed() - before);
        }
    }
    assert!(passed() - at_first > 200_000);
}

#[test]
fn the_limit_can_be_lowered_and_raised_beyond_where_it_began() {
    let bench = Bench::with(64, |options| {
        (options.threads, options.ceiling_bytes) = (2, 128 * MB)
    });
    bench.fill("key", 500_000, 100, 0);
    bench.store.admin().set_limit(16 * MB).unwrap();
    bench.settle();
    let report = bench.report();
    assert!(
        pages(&report) <= 16 && report.items() > 70_000,
        "{} items",
        report.items()
    );

    assert_eq!(
        bench.store.admin().set_limit(7 * MB),
        Err(LimitError::Below(8 * MB))
    );
    assert_eq!(
        bench.store.admin().set_limit(129 * MB),
        Err(LimitError::Above(128 * MB))
    );
    bench.store.admin().set_limit(128 * MB).unwrap();
    bench.fill("more", 100_000, 1000, 0);
    assert_eq!(bench.hits("more", 100_000), 100_000);
}

#[test]
fn upkeep_ends_at_every_size_of_the_index() {
    let bench = Bench::new(16);
    bench.fill("key", 150_000, 1, 0);
    for number in 0..150_000 {
        let key = format!("key{number}");
        let key = bench.store.key(key.as_bytes());
        bench
            .store
            .delete(key, &Delete::default(), bench.now())
            .unwrap();
        if number % 2000 == 0 {
            bench.settle();
        }
    }
}

#[test]
fn a_flush_frees_every_page_at_once() {
    let bench = Bench::new(32);
    bench.fill("key", 200_000, 100, 0);
    bench.store.flush(Expiry::PASSED, bench.now());
    let report = bench.report();
    assert_eq!((report.items(), report.free_pages), (0, 32));
}

#[test]
fn the_index_and_the_classes_give_back_pages_that_they_no_longer_need() {
    let mut bench = Bench::new(64);
    bench.fill("key", 400_000, 50, 1);
    assert!(bench.report().index_bytes > 3 << 20);
    bench.uptime_ms += 1100;
    bench.settle();
    let report = bench.report();
    assert!(
        report.index_bytes < 1 << 20 && report.free_pages >= 60,
        "{}",
        report.free_pages
    );
}
