//! Which items stay, and how the policy steers that.

use super::*;

/// The items in each queue, over all classes.
fn queues(bench: &Bench) -> [usize; 4] {
    let report = bench.report();
    [0, 1, 2, 3].map(|queue| report.classes.iter().map(|class| class.items[queue]).sum())
}

fn survivors_of_a_scan(segmented: bool) -> usize {
    let bench = Bench::with(8, |options| options.policy.segmented = segmented);
    bench.fill("read", 2000, 1000, 0);
    assert_eq!(bench.hits("read", 2000) + bench.hits("read", 2000), 4000);
    bench.fill("scan", 50_000, 1000, 0);
    bench.hits("read", 2000)
}

#[test]
fn a_scan_does_not_push_out_what_has_been_read() {
    assert_eq!(survivors_of_a_scan(true), 2000);
}

#[test]
fn one_read_straight_after_the_write_proves_nothing() {
    for (reads, survives) in [(1, false), (2, true)] {
        let bench = Bench::new(8);
        bench.fill("before", 10_000, 1000, 0);
        bench.fill("key", 1, 1000, 0);
        (0..reads).for_each(|_| drop(bench.get("key0")));
        bench.fill("scan", 10_000, 1000, 0);
        assert_eq!(bench.get("key0").is_some(), survives);
    }
}

#[test]
fn flat_mode_forgets_what_a_scan_has_passed() {
    assert_eq!(survivors_of_a_scan(false), 0);
}

#[test]
fn a_key_that_returns_soon_after_its_eviction_goes_to_warm() {
    let bench = Bench::new(8);
    bench.fill("key", 9000, 1000, 0);
    assert_eq!(
        (bench.get("key0"), queues(&bench)[Queue::Warm as usize] < 10),
        (None, true)
    );
    bench.fill("key", 500, 1000, 0);
    assert!(queues(&bench)[Queue::Warm as usize] >= 490);
}

#[test]
fn the_percentages_size_hot_and_warm() {
    for (hot_percent, warm_percent) in [(2, 78), (40, 20)] {
        let bench = Bench::new(8);
        bench.store.admin().change_policy(bench.now(), |p| {
            *p = Policy {
                hot_percent,
                warm_percent,
                ..*p
            }
        });
        bench.fill("read", 7000, 1000, 0);
        bench.hits("read", 7000);
        bench.fill("scan", 30_000, 1000, 0);
        let [hot, warm, cold, _] = queues(&bench);
        let percent = |items: usize| (items * 100 + (hot + warm + cold) / 2) / (hot + warm + cold);
        assert_eq!(
            [percent(hot), percent(warm)],
            [hot_percent as usize, warm_percent as usize]
        );
    }
}

#[test]
fn the_warm_factor_demotes_idle_items() {
    let survivors = |warm_max_factor| {
        let mut bench = Bench::with(8, |options| {
            options.policy.warm_max_factor = warm_max_factor
        });
        bench.fill("read", 1000, 1000, 0);
        bench.hits("read", 1000);
        bench.uptime_ms += 10_000;
        bench.fill("scan", 30_000, 1000, 0);
        bench.hits("read", 1000)
    };
    assert_eq!((survivors(20.0), survivors(2.0)), (980, 0));
}

#[test]
fn the_hot_factor_demotes_idle_items() {
    let hot = |hot_max_factor| {
        let mut bench = Bench::with(8, |options| options.policy.hot_max_factor = hot_max_factor);
        bench.fill("old", 5200, 100, 0);
        bench.uptime_ms += 100_000;
        bench.fill("new", 50, 100, 0);
        queues(&bench)[Queue::Hot as usize]
    };
    assert_eq!((hot(2.0), hot(0.5)), (105, 54));
}

#[test]
fn temporary_items_are_evicted_only_when_nothing_else_is_left() {
    let bench = Bench::with(8, |options| options.policy.temporary_ttl = Some(60));
    bench.fill("brief", 1000, 1000, 60);
    bench.fill("lasting", 20_000, 1000, 61);
    assert_eq!(
        (
            queues(&bench)[Queue::Temp as usize],
            bench.hits("brief", 1000)
        ),
        (1000, 1000)
    );
    bench.fill("more", 20_000, 1000, 60);
    assert_eq!(bench.hits("brief", 1000), 0);
}

#[test]
fn expired_items_are_freed_without_being_read() {
    let mut bench = Bench::new(64);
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
        let mut bench = Bench::new(32);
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
    let bench = Bench::with(64, |options| {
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
