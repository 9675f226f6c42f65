use super::{Cache, keys};

const CAUSES: [&str; 6] = [
    "never_set",
    "expired",
    "evicted",
    "deleted",
    "flushed",
    "unknown",
];

fn count_misses(cache: &mut Cache, prefix: &str, count: usize) -> usize {
    keys(prefix, count).filter(|key| !cache.get(key)).count()
}

#[test]
fn each_cause_is_within_a_fifth() {
    let mut cache = Cache::new(16);
    keys("flushed:", 15_000).for_each(|key| cache.set(&key, 10, 0));
    cache.ask("flush_all");
    keys("dropped:", 15_000).for_each(|key| cache.set(&key, 10, 0));
    cache.ask("flush_prefix dropped:");
    for (number, key) in keys("deleted:", 20_000).enumerate() {
        cache.set(&key, 10, 0);
        // A delete with a time leaves a hold, which expires later.
        cache.ask(&format!("delete {key} {}", number % 2));
    }
    keys("expired:", 25_000).for_each(|key| cache.set(&key, 10, 1));
    cache.pass(2000);
    while cache.rig.upkeep() {}
    keys("evicted:", 60_000).for_each(|key| cache.set(&key, 1000, 0));

    let mut missed = |prefix, count| count_misses(&mut cache, prefix, count);
    let truth = [
        missed("never:", 40_000),
        missed("expired:", 25_000),
        missed("evicted:", 60_000),
        missed("deleted:", 20_000),
        missed("flushed:", 15_000) + missed("dropped:", 15_000),
        0,
    ];
    let stats = cache.stats("misses");
    (CAUSES.iter().zip(truth)).for_each(|(cause, count)| stats.assert_near(cause, count, 0.2));
    let total: f64 = CAUSES.iter().map(|cause| stats.number(cause)).sum();
    assert_eq!(
        [total, stats.number("misses")],
        [truth.iter().sum::<usize>() as f64; 2]
    );
}

#[test]
fn a_key_that_is_missed_again_and_again_does_not_distort_the_other_causes() {
    let mut cache = Cache::new(64);
    keys("expired:", 20_000).for_each(|key| cache.set(&key, 10, 1));
    cache.pass(2000);
    // Try a key that is in the sample, and then a key that is not.
    for is_sampled in [true, false] {
        let hot = keys("hot:", 1000).find(|key| {
            cache.ask("stats reset");
            cache.get(key);
            (cache.stats("misses").number("sampled_misses") > 0.0) == is_sampled
        });
        (0..30_000).for_each(|_| assert!(!cache.get(hot.as_ref().unwrap())));
        count_misses(&mut cache, "expired:", 20_000);
        let stats = cache.stats("misses");
        stats.assert_near("expired", 20_000, 0.2);
        stats.assert_near(
            if is_sampled { "never_set" } else { "unknown" },
            30_000,
            0.2,
        );
    }
}

#[test]
fn old_misses_leave_the_window() {
    let mut cache = Cache::new(64);
    count_misses(&mut cache, "old:", 5000);
    cache.pass(1000);
    cache.pass(299_000);
    cache.stats("misses").assert_near("never_set", 5000, 0.0);
    cache.pass(60_000);
    let stats = cache.stats("misses");
    assert_eq!(
        [stats.number("misses"), stats.number("window_seconds")],
        [0.0, 300.0]
    );
}
