//! Tests of how pages are divided among the classes, the shards, the index and the marks.

use super::*;

fn pages(report: &StoreReport) -> usize {
    report
        .classes
        .iter()
        .map(|class| class.pages)
        .sum::<usize>()
        + report.index_bytes / PAGE_BYTES
}

/// Fills the store with small values, and then makes four passes over 32 MB of 4 KB values, setting
/// each on a miss. Returns the percentage of hits in the fourth pass.
fn hits_after_a_shift(bench: &StoreFixture, small_ones_were_read: bool) -> usize {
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
        let bench = StoreFixture::with(64, |options| options.threads = threads);
        let hits = hits_after_a_shift(&bench, read);
        assert!(hits >= 97, "{hits}% with {threads} threads");
        bench.report();
    }
}

#[test]
fn without_automove_pages_stay() {
    let bench = StoreFixture::with(64, |options| options.policy.automove = 0);
    assert!(hits_after_a_shift(&bench, false) < 5);
}

#[test]
fn pages_move_to_the_shard_that_has_the_load() {
    let bench = StoreFixture::with(64, |options| options.threads = 2);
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
    assert!((bench.store.table()).with_room(0, bench.now(), |room, items| room.pages(items)) > 56);
    bench.report();
}

#[test]
fn values_of_every_size_are_taken_and_fill_a_small_store() {
    let bench = StoreFixture::with(64, |options| options.threads = 16);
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
        StoreFixture::new(32),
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
        let bench = StoreFixture::with(64, |options| options.threads = threads);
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
        let bench = StoreFixture::with(megabytes, |options| {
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
    let bench = StoreFixture::new(64);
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
fn a_step_of_a_page_move_evicts_and_copies_a_bounded_number_of_items() {
    let bench = StoreFixture::new(16);
    bench.fill("key", 400_000, 10, 0);
    let handled = || {
        let report = bench.store.report(bench.now());
        report.class_events().evicted + report.events.items_rescued
    };
    let (admin, at_first) = (bench.store.admin(), handled());
    let (shard, mut more) = (admin.reassign(None, None, bench.now()).unwrap(), true);
    while more {
        let before = handled();
        more = admin.advance_reassign(shard, bench.now()).has_more();
        assert!(handled() - before <= 1024, "{}", handled() - before);
    }
    assert!(handled() - at_first > 20_000);
}

#[test]
fn a_lowered_limit_keeps_as_many_tiny_items_as_fit_and_those_that_were_read() {
    for threads in [1, 2] {
        let fresh = StoreFixture::with(32, |options| options.threads = threads);
        fresh.fill("key", 1_000_000, 10, 0);
        fresh.settle();
        let bench = StoreFixture::with(128, |options| options.threads = threads);
        bench.fill("key", 1_250_000, 10, 0);
        assert_eq!(bench.hits("key", 100_000), 100_000);
        bench.fill("last", 250_000, 10, 0);
        bench.hits("key", 100_000);
        bench.store.admin().set_limit(32 * MB).unwrap();
        bench.settle();
        let (report, fit) = (bench.report(), fresh.report().items());
        // A shard can give up one page too many, because its index needs an extra page while it
        // shrinks.
        assert!(
            report.items() >= fit * 85 / 100,
            "{} of {fit}",
            report.items()
        );
        let read = bench.hits("key", 100_000);
        assert!(read >= 99_000, "{read}");
    }
}

#[test]
fn marks_count_towards_the_limit_and_give_their_memory_back() {
    let bench = StoreFixture::new(32);
    bench.fill("tiny", 1_000_000, 1, 0);
    bench.settle();
    let report = bench.report();
    assert!(pages(&report) * PAGE_BYTES + 4 * report.items() < 33 << 20);
    assert!(pages(&report) <= 30);
    bench.fill("large", 80_000, 8000, 0);
    bench.settle();
    let report = bench.report();
    assert_eq!(pages(&report) + report.free_pages, 32);
    assert!(!bench.store.table().common().marks.wants_compaction());
}

#[test]
fn marks_that_are_moved_together_stay_with_their_items() {
    let mut bench = StoreFixture::new(128);
    bench.fill("brief", 1_000_000, 1, 1);
    bench.fill("lasting", 20_000, 100, 0);
    bench.hits("lasting", 10_000);
    bench.uptime_ms += 5000;
    bench.settle();
    assert!(!bench.store.table().common().marks.wants_compaction());
    for number in [0, 9_999, 10_000, 19_999] {
        let (name, now) = (format!("lasting{number}"), bench.now());
        bench
            .store
            .copier()
            .peek(bench.store.key(name.as_bytes()), now, |item| {
                let item = item.unwrap();
                assert_eq!(
                    (item.fetched(), item.idle_seconds(now)),
                    (number < 10_000, 5)
                );
            });
    }
    assert_eq!(
        (bench.report().items(), bench.hits("lasting", 20_000)),
        (20_000, 20_000)
    );
}

#[test]
fn a_pinned_page_counts_as_a_whole_once_it_is_wanted_elsewhere() {
    let wants: [fn(&StoreFixture); 3] = [
        |bench| bench.store.flush(Expiry::PASSED, bench.now()),
        |bench| bench.fill("small", 100_000, 100, 0),
        |bench| bench.store.admin().set_limit(8 * MB).unwrap(),
    ];
    for want in wants {
        let bench = StoreFixture::new(16);
        bench.fill("large", 840, 17_000, 0);
        let pin = |number: usize| {
            let name = format!("large{number}");
            let unnoticed = Fetch {
                unnoticed: true,
                ..Fetch::default()
            };
            bench.store.fetch(
                bench.store.key(name.as_bytes()),
                &unnoticed,
                bench.now(),
                |it| {
                    it.hit
                        .finish_reply(it.hit.begin_reply(&mut Vec::new(), 0), b"", 0)
                },
            )
        };
        let pinned: Vec<_> = (0..840)
            .step_by(20)
            .map(|number| pin(number).unwrap())
            .collect();
        let transfers = bench.store.transfers();
        assert_eq!(transfers.blocked_bytes(), 0);
        want(&bench);
        bench.settle();
        assert_eq!(transfers.blocked_bytes(), 14 * PAGE_BYTES);
        for delivery in pinned {
            let Delivery::Pinned(splice) = delivery else {
                panic!("the value is large")
            };
            bench.store.unpin(splice.value, bench.now());
        }
        assert_eq!(transfers.blocked_bytes(), 0);
        bench.report();
    }
}

#[test]
fn the_limit_can_be_lowered_and_raised_beyond_where_it_began() {
    let bench = StoreFixture::with(64, |options| {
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
    let bench = StoreFixture::new(16);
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
    let bench = StoreFixture::new(32);
    bench.fill("key", 200_000, 100, 0);
    bench.store.flush(Expiry::PASSED, bench.now());
    let report = bench.report();
    assert_eq!((report.items(), report.free_pages), (0, 32));
}

#[test]
fn the_index_and_the_classes_give_back_pages_that_they_no_longer_need() {
    let mut bench = StoreFixture::new(64);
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

#[test]
fn a_copy_of_a_full_store_fills_the_last_pages_of_its_classes_before_it_evicts() {
    let source = StoreFixture::new(64);
    let (copy, now) = (StoreFixture::new(64), source.now());
    let mut random = fastrand::Rng::with_seed(1);
    for number in 0..250_000 {
        // Most values have 300 to 600 bytes, and a few are much longer.
        let len = (300.0 / random.f64().powf(0.3)).min(4096.0) as usize;
        (source.put(&format!("key{number}"), &vec![number as u8; len], 0)).unwrap();
    }
    let restore = |item: Item| {
        let description = (item.attributes(), item.eviction_state());
        let (key, mut value) = (copy.store.key(item.key()), Vec::new());
        item.copy_stored(&mut value);
        copy.store.copier().restore(key, description, &value, now);
        Ok::<(), ()>(())
    };
    (source.store.copier())
        .walk_in_eviction_order((0, 1), now, || (), restore)
        .unwrap();
    let (had, has) = (source.report().items(), copy.report().items());
    assert!(100 * has >= 98 * had, "{has} of {had}");
    let same = |key: &String| copy.get(key).is_some_and(|it| Some(it) == source.get(key));
    let keys = (0..250_000).map(|number| format!("key{number}"));
    assert_eq!(keys.filter(same).count(), has);
}
