//! Tests of small stores with many threads, whose shards must borrow pages from each other.

use super::*;

fn crowded(evictions: bool) -> StoreFixture {
    StoreFixture::with(64, |options| {
        (options.threads, options.evictions) = (64, evictions);
        options.max_value_bytes = 12 * MB as usize;
    })
}

#[test]
fn a_small_store_has_more_shards_when_many_threads_would_share_each() {
    let shards = |megabytes: u64, threads| {
        Store::shards_for(&Options {
            memory_bytes: megabytes * MB,
            threads,
            ..Options::default()
        })
    };
    assert_eq!([1, 2, 8, 16, 64].map(|it| shards(64, it)), [1, 2, 2, 3, 8]);
    assert_eq!([1, 2, 4].map(|it| shards(1024, it)), [1, 8, 12]);
    assert_eq!(
        [8, 128, 1024, 65_536].map(|it| shards(it, 64)),
        [1, 11, 32, 1008]
    );
}

#[test]
fn threads_that_borrow_from_each_other_all_store_values_larger_than_a_shard() {
    let bench = &crowded(true);
    let value = &vec![b'v'; 10 * MB as usize];
    std::thread::scope(|scope| {
        for seed in 0..4 {
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                for _ in 0..100 {
                    let len = [100, 5000, value.len()][rng.usize(..3)];
                    bench
                        .put(&rng.u8(..).to_string(), &value[..len], 0)
                        .unwrap();
                }
            });
        }
    });
    assert_eq!(bench.report().class_events().outofmemory, 0);
}

#[test]
fn with_evictions_off_a_write_is_refused_even_while_a_lower_shard_stays_busy() {
    let bench = crowded(false);
    let value = vec![b'v'; 100_000];
    let stored = (0..1000).filter(|it| bench.put(&it.to_string(), &value, 0).is_ok());
    assert!((550..660).contains(&stored.count()));
    let is_done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(std::sync::atomic::Ordering::Relaxed) {
                let _locked = bench.store.table().lock(0, bench.now());
                std::thread::yield_now();
            }
        });
        let refusals = (0..20).map(|it| bench.put(&format!("more{it}"), &value.repeat(10), 0));
        let refusals: Vec<_> = refusals.collect();
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        assert!(refusals.iter().all(|it| *it == Err(WriteError::NoMemory)));
    });
}
