//! Checks `stats sizing` by running each workload on a store of each size that it estimates.
//! `scripts/bench sizing` does the same at length, with real servers.

use fastrand::Rng;

use super::{Cache, keys};

const MEGABYTES: u64 = 32;
const PERCENTS: [u64; 5] = [25, 50, 100, 200, 400];

/// Calls `request` `requests` times on a store of each size, at ten calls a millisecond. `request`
/// returns whether its read hit.
///
/// Asserts that the estimated hit ratios are within 2 percentage points on average and 4 at worst,
/// and returns the real ratios.
#[track_caller]
fn assert_accurate(requests: usize, request: impl Fn(&mut Cache, &mut Rng) -> bool) -> [f64; 5] {
    let runs = PERCENTS.map(|percent| {
        let (mut cache, mut random) = (Cache::new(MEGABYTES * percent / 100), Rng::with_seed(1));
        let hits = (0..requests).filter(|number| {
            cache.rig.advance(u64::from(number % 10 == 0));
            request(&mut cache, &mut random)
        });
        (hits.count() as f64 / requests as f64, cache.stats("sizing"))
    });
    let (real, stats) = (runs.each_ref().map(|run| run.0), &runs[2].1);
    let estimated = PERCENTS.map(|percent| stats.number(&format!("hit_ratio_at_{percent}")));
    let errors = real.iter().zip(estimated).map(|(a, b)| (a - b).abs());
    let (mean, worst) = (
        errors.clone().sum::<f64>() / 4.0,
        errors.fold(0.0, f64::max),
    );
    assert!(mean <= 0.02 && worst <= 0.04, "{estimated:?} for {real:?}");
    assert!((real[2] - estimated[2]).abs() < 0.0001);
    real
}

/// Picks one of 30,000 keys, by Zipf's law with the exponent 2/3.
fn zipf(random: &mut Rng) -> usize {
    (random.f64().powi(3) * 30_000.0) as usize
}

fn look_aside(cache: &mut Cache, number: usize, len: usize, seconds: u32) -> bool {
    let key = format!("key:{number}");
    let is_hit = cache.get(&key);
    if !is_hit {
        cache.set(&key, len, seconds);
    }
    is_hit
}

#[test]
fn sizes_expiry_and_deletes_are_taken_into_account() {
    let real = assert_accurate(150_000, |cache, random| {
        if random.u8(..20) == 0 {
            cache.ask(&format!("delete key:{}", zipf(random)));
        }
        let number = zipf(random);
        look_aside(
            cache,
            number,
            [300, 3000, 9000][number % 3],
            [2, 0][number % 2],
        )
    });
    assert!(real[4] - real[0] > 0.15, "{real:?}");
}

#[test]
fn more_memory_is_no_help_against_expiry() {
    let real = assert_accurate(60_000, |cache, random| {
        look_aside(cache, random.usize(..30_000), 2000, 1)
    });
    assert!(real[4] - real[2] < 0.01 && real[2] < 0.3, "{real:?}");
}

#[test]
fn the_estimate_does_not_assume_that_a_miss_is_followed_by_a_set() {
    let real = assert_accurate(150_000, |cache, random| {
        if random.u8(..3) == 0 {
            cache.set(&format!("key:{}", random.usize(..30_000)), 3000, 0);
        }
        cache.get(&format!("key:{}", random.usize(..30_000)))
    });
    assert!(real[4] - real[0] > 0.3, "{real:?}");
}

#[test]
fn a_new_limit_starts_a_new_window_and_becomes_the_hundred_percent() {
    let (mut cache, mut random) = (Cache::new(16), Rng::with_seed(1));
    let mut run = |cache: &mut Cache| {
        (0..80_000).for_each(|_| _ = look_aside(cache, random.usize(..20_000), 2000, 0));
        cache.stats("sizing")
    };
    run(&mut cache);
    cache.ask("stats reset");
    let before = run(&mut cache);
    cache.ask("cache_memlimit 32");
    cache.pass(0);
    let after = run(&mut cache);
    after.assert_near("reads", 80_000, 0.0);
    after.assert_near("memory_bytes", 32 << 20, 0.0);
    cache.ask("stats reset");
    let after = run(&mut cache);
    for (old, new) in [(50, 25), (100, 50), (200, 100), (400, 200)] {
        let ratios = [(&before, old), (&after, new)]
            .map(|(it, at)| it.number(&format!("hit_ratio_at_{at}")));
        assert!((ratios[0] - ratios[1]).abs() < 0.04, "{before:?} {after:?}");
    }
}

#[test]
fn the_sample_stays_bounded_and_there_is_no_curve_without_evictions() {
    let mut cache = Cache::new(8);
    keys("new:", 80_000).for_each(|key| cache.set(&key, 2100, 0));
    assert!((10_000.0..=24_576.0).contains(&cache.stats("sizing").number("sampled_keys")));
    let mut cache = Cache::with(8, |setup| setup.options.evictions = false);
    assert_eq!(cache.stats("sizing").0["status"], "evictions_off");
}

#[test]
fn a_lasting_flood_of_sampled_reads_halves_the_sample() {
    let mut cache = Cache::new(8);
    keys("key:", 2000).for_each(|key| cache.set(&key, 2100, 0));
    let before = cache.stats("sizing").number("sampled_keys");
    let reads = String::from_iter(keys("mg key:", 2000).map(|it| it + "\r\n")) + "mn";
    for _ in 0..400 {
        cache.ask(&reads);
        cache.pass(10);
    }
    let after = cache.stats("sizing");
    assert!(before > 1000.0 && after.number("sampled_keys") < 0.6 * before);
    assert_eq!(after.0["status"], "ok");
}
