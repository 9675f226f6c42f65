//! Tests of which items survive eviction, and of how the policy affects that.

use super::*;

/// Returns the numbers of HOT, WARM, COLD and TEMP items, over all classes.
fn queues(bench: &StoreFixture) -> [usize; 4] {
    bench.report();
    let report = bench.store.admin().report_with_census(bench.now());
    [0, 1, 2, 3].map(|queue| report.classes.iter().map(|class| class.queues[queue]).sum())
}

/// Stores `count` values and reads each twice. Then writes about three times the memory limit in
/// values that are never read. Returns how many of the first values are left.
fn survivors_of_a_bulk_job(
    bench: &StoreFixture,
    (count, len): (usize, usize),
    bulk_len: usize,
) -> usize {
    bench.fill("read", count, len, 0);
    assert_eq!(
        bench.hits("read", count) + bench.hits("read", count),
        2 * count
    );
    let bulk_bytes = bench.store.options().memory_bytes as usize * 200 / 64;
    bench.fill("bulk", bulk_bytes / (bulk_len + 40), bulk_len, 0);
    bench.report();
    bench.hits("read", count)
}

#[test]
fn small_values_that_are_read_outlast_large_ones_that_are_not() {
    for (threads, bulk_len) in [(1, 8 << 10), (2, 100 << 10)] {
        let bench = StoreFixture::with(64, |options| options.threads = threads);
        assert_eq!(
            survivors_of_a_bulk_job(&bench, (20_000, 300), bulk_len),
            20_000
        );
    }
}

#[test]
fn large_values_that_are_read_outlast_small_ones_that_are_not() {
    for (count, len) in [(800, 8 << 10), (64, 100 << 10), (6, 1_000_000)] {
        assert_eq!(
            survivors_of_a_bulk_job(&StoreFixture::new(16), (count, len), 200),
            count
        );
    }
}

#[test]
fn a_scan_does_not_push_out_what_has_been_read() {
    assert_eq!(
        survivors_of_a_bulk_job(&StoreFixture::new(8), (2000, 1000), 1000),
        2000
    );
}

#[test]
fn half_a_cache_of_read_values_outlasts_a_bulk_job_of_their_size() {
    let survivors = survivors_of_a_bulk_job(&StoreFixture::new(32), (16_000, 1000), 1000);
    assert!(survivors >= 15_200, "{survivors}");
}

#[test]
fn a_bulk_job_gains_nothing_by_writing_the_same_keys_again() {
    let bench = StoreFixture::new(16);
    bench.fill("read", 4000, 300, 0);
    bench.hits("read", 4000);
    (0..10).for_each(|_| bench.fill("bulk", 5000, 5000, 0));
    assert_eq!(bench.hits("read", 4000), 4000);
}

#[test]
fn flat_mode_forgets_what_a_scan_has_passed() {
    let bench = StoreFixture::with(8, |options| options.policy.segmented = false);
    assert_eq!(survivors_of_a_bulk_job(&bench, (2000, 1000), 1000), 0);
    assert_eq!(queues(&bench)[..2], [0, 0]);
}

/// Gets each key, sets it on a miss, and returns the number of misses.
fn look_aside(bench: &StoreFixture, keys: impl Iterator<Item = u64>) -> usize {
    let missed = keys
        .map(|key| format!("key{key}"))
        .filter(|key| bench.get(key).is_none());
    missed
        .inspect(|key| _ = bench.put(key, &[0; 1000], 0).unwrap())
        .count()
}

#[test]
fn a_loop_that_is_longer_than_the_cache_still_hits_where_lru_never_would() {
    let bench = StoreFixture::new(8);
    let pass = || look_aside(&bench, 0..12_000);
    let misses = std::iter::repeat_with(pass).nth(7).unwrap();
    assert!(misses < 6000, "{misses}");
}

#[test]
fn a_load_that_turns_round_misses_about_as_often_as_under_lru() {
    let (bench, mut random) = (StoreFixture::new(8), fastrand::Rng::with_seed(1));
    // First the same keys are read again and again.
    look_aside(&bench, (0..100_000).map(|_| random.u64(..6000)));
    // Then each new key is read just once more, after 2,000 newer keys. Under LRU, that second read
    // would always hit.
    let new_keys = 1 << 32..(1 << 32) + 40_000;
    let misses = look_aside(&bench, new_keys.flat_map(|key| [key, key - 2000]));
    assert!(misses < (40_000 + 2000) * 110 / 100, "{misses}");
}

#[test]
fn what_has_just_been_stored_can_be_read_back_from_a_cache_of_popular_items() {
    let bench = StoreFixture::with(16, |options| options.threads = 2);
    bench.fill("popular", 120_000, 100, 0);
    for (round, len) in [100, 10, 3000, 20_000, 100, 200_000, 7000]
        .into_iter()
        .enumerate()
    {
        bench.hits("popular", 120_000);
        let (prefix, count) = (format!("new{round}-"), 400_000 / (len + 100));
        bench.fill(&prefix, count, len, 0);
        assert_eq!(bench.hits(&prefix, count), count, "values of {len} bytes");
    }
}

#[test]
fn a_key_that_returns_soon_after_its_eviction_is_warm() {
    let bench = StoreFixture::new(8);
    bench.fill("key", 12_000, 1000, 0);
    // Victims come from a sample, so a few of the oldest items may be left.
    let left = bench.hits("key", 500);
    assert!(left < 50 && queues(&bench)[LruQueue::Warm as usize] < left + 10);
    bench.fill("key", 500, 1000, 0);
    assert!(queues(&bench)[LruQueue::Warm as usize] >= 490);
}

#[test]
fn items_are_hot_while_new_warm_once_read_and_otherwise_cold() {
    let bench = StoreFixture::new(8);
    bench.fill("cold", 3000, 1000, 0);
    bench.fill("warm", 1000, 1000, 0);
    bench.hits("warm", 1000);
    bench.fill("hot", 100, 1000, 0);
    assert_eq!(queues(&bench), [100, 1000, 3000, 0]);
}

#[test]
fn idle_times_are_in_seconds_however_fast_the_cache_turns_over() {
    let mut bench = StoreFixture::new(8);
    bench.put("idle", b"value", 0).unwrap();
    for second in 1..=5 {
        bench.get("idle");
        bench.fill("bulk", 300, 100_000, 0);
        bench.uptime_ms += second * 1000;
        bench.fill("bulk", 300, 100_000, 0);
        let mut idle = None;
        let key = bench.store.key(b"idle");
        (bench.store.copier()).peek(key, bench.now(), |item| {
            idle = item.map(|it| it.idle_seconds(bench.now()))
        });
        assert_eq!(idle, Some(second));
    }
}

#[test]
fn a_snapshot_has_the_lowest_ranks_first_whatever_their_class() {
    let bench = StoreFixture::new(32);
    bench.fill("read", 40, 100_000, 0);
    bench.fill("read-small", 10_000, 400, 0);
    bench.hits("read", 40);
    bench.hits("read-small", 10_000);
    bench.fill("unread", 20_000, 800, 0);
    let mut keys = Vec::new();
    let note = |item: Item| {
        keys.push(item.key().to_vec());
        Ok::<_, ()>(())
    };
    (bench
        .store
        .copier()
        .walk_in_eviction_order((0, 1), bench.now(), || (), note))
    .unwrap();
    assert_eq!(
        keys.iter().collect::<std::collections::HashSet<_>>().len(),
        30_040
    );
    assert_eq!(keys.len(), 30_040);
    assert!(keys[..15_000].iter().all(|key| key.starts_with(b"unread")));
}

#[test]
fn temporary_items_are_evicted_only_when_nothing_else_is_left() {
    let bench = StoreFixture::with(8, |options| options.policy.temporary_ttl = Some(60));
    bench.fill("brief", 1000, 1000, 60);
    bench.fill("lasting", 20_000, 1000, 61);
    assert_eq!(
        (
            queues(&bench)[LruQueue::Temp as usize],
            bench.hits("brief", 1000)
        ),
        (1000, 1000)
    );
    bench.fill("more", 20_000, 1000, 60);
    assert_eq!(bench.hits("brief", 1000), 0);
}

#[test]
fn expired_items_are_freed_without_being_read() {
    let mut bench = StoreFixture::new(64);
    for number in 0..200_000 {
        bench
            .put(&format!("key{number}"), b"value", 2 * (number % 2))
            .unwrap();
    }
    bench.uptime_ms += 2100;
    bench.settle();
    let report = bench.report();
    assert_eq!(
        (report.items(), report.class_events().crawler_reclaimed),
        (100_000, 100_000)
    );
}

#[test]
fn expired_items_make_room_before_live_ones_are_evicted() {
    for new_len in [1000, 300, 5000] {
        let mut bench = StoreFixture::new(32);
        for number in 0..28_000 {
            bench
                .put(&format!("key{number}"), &[0; 1000], number % 2)
                .unwrap();
        }
        bench.uptime_ms += 1100;
        bench.fill("new", 12_000_000 / (new_len + 40), new_len, 0);
        assert_eq!(
            bench.report().class_events().evicted,
            0,
            "new values of {new_len} bytes"
        );
    }
}

#[test]
fn without_evictions_a_full_store_refuses_and_keeps_everything() {
    let bench = StoreFixture::with(64, |options| {
        (options.evictions, options.threads) = (false, 2)
    });
    let stored = (0..)
        .take_while(|number| bench.put(&format!("key{number}"), &[0; 1000], 0).is_ok())
        .count();
    assert!(stored > 55_000, "{stored}");
    assert_eq!(
        bench.put("large", &vec![0; 1 << 20], 0),
        Err(WriteError::NoMemory)
    );
    assert_eq!(bench.hits("key", stored), stored);

    assert_eq!(
        bench.put("key0", &vec![0; 1 << 20], 0),
        Err(WriteError::NoMemory)
    );
    assert_eq!(
        bench.get("key0"),
        None,
        "a set that fails removes the old value"
    );
    assert_eq!(bench.report().class_events().evicted, 0);
}
