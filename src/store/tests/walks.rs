//! Tests of walks over every key while the index changes.

use std::collections::HashMap;

use super::*;

/// Walks the store, calling `meanwhile` between steps. Checks that no key is visited twice, and
/// that all `kept` keys with the prefix "kept" are visited.
fn assert_meets_each_once(bench: &StoreFixture, kept: usize, mut meanwhile: impl FnMut(usize)) {
    let (mut cursor, mut met, mut steps) = (ScanCursor::default(), HashMap::new(), 0);
    while bench
        .store
        .walks()
        .scan(&mut cursor, bench.now(), |item| {
            *met.entry(item.key().to_vec()).or_insert(0) += 1
        })
        .has_more()
    {
        steps += 1;
        meanwhile(steps);
    }
    assert!(met.values().all(|&times| times == 1));
    assert_eq!(
        met.keys().filter(|key| key.starts_with(b"kept")).count(),
        kept
    );
}

#[test]
fn a_walk_meets_each_key_once_while_the_index_grows() {
    let bench = StoreFixture::new(64);
    bench.fill("kept", 20_000, 1, 0);
    assert_meets_each_once(&bench, 20_000, |step| {
        bench.fill(&format!("new{step}-"), 500, 1, 0)
    });
    assert!(bench.report().index_bytes > 3 << 20);
}

#[test]
fn a_walk_meets_each_key_once_while_the_index_shrinks() {
    let bench = StoreFixture::new(64);
    bench.fill("kept", 20_000, 1, 0);
    bench.fill("gone", 400_000, 1, 0);
    let mut cursor = ScanCursor::default();
    while bench
        .store
        .walks()
        .flush_prefix(&mut cursor, b"gone", bench.now())
        .has_more()
    {}
    assert_meets_each_once(&bench, 20_000, |_| {
        (0..20).for_each(|_| _ = bench.store.upkeep(0, bench.now()))
    });
    let report = bench.report();
    assert_eq!(
        (report.items(), report.index_bytes < 1 << 20),
        (20_000, true)
    );
}

#[test]
fn keys_that_differ_in_one_place_spread_over_shards_and_follow_the_seed() {
    let shards = |hash_seed| {
        let bench = StoreFixture::with(128, |options| {
            (options.threads, options.hash_seed) = (4, hash_seed)
        });
        let shard = |number| {
            bench
                .store
                .table()
                .shard_of(bench.store.key(format!("{number:0100}").as_bytes()))
        };
        (0..4000).map(shard).collect::<Vec<_>>()
    };
    let (first, second) = (shards(1), shards(2));
    assert!((0..4).all(|shard| first.iter().filter(|&&s| s == shard).count() > 850));
    assert!(first.iter().zip(&second).filter(|(a, b)| a == b).count() < 1150);
}

/// Returns all keys in the order in which a walk visits them.
fn dump(bench: &StoreFixture) -> Vec<String> {
    let (mut cursor, mut keys) = (ScanCursor::default(), Vec::new());
    let mut note = |item: Item| keys.push(String::from_utf8(item.key().to_vec()).unwrap());
    while (bench
        .store
        .walks()
        .scan(&mut cursor, bench.now(), &mut note))
    .has_more()
    {}
    keys
}

#[test]
fn removing_or_storing_keys_in_the_order_of_a_walk_does_not_crowd_the_index() {
    let bench = StoreFixture::new(64);
    let assert_even = || {
        let longest = bench
            .store
            .table()
            .lock(0, bench.now())
            .items()
            .index()
            .longest_search();
        assert!(longest < 400, "a search reads {longest} buckets");
    };
    bench.fill("key", 600_000, 1, 0);
    let keys = dump(&bench);
    let (mut cursor, mut steps) = (ScanCursor::default(), 0);
    while (bench
        .store
        .walks()
        .flush_prefix(&mut cursor, b"key", bench.now()))
    .has_more()
    {
        bench.settle();
        steps += 1;
        if steps % 32 == 0 {
            assert_even();
        }
    }
    assert!(bench.report().items() == 0 && steps > 256);
    for some in keys.chunks(20_000) {
        some.iter()
            .for_each(|key| _ = bench.put(key, b"1", 0).unwrap());
        assert_even();
    }
}
