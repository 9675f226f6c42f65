//! Tests of the exact moment at which an item expires, in a restored copy and in the sweep.

use super::*;

#[test]
fn a_restored_item_goes_at_the_millisecond_of_its_original() {
    let (mut source, mut copy) = (StoreFixture::new(8), StoreFixture::new(8));
    source.uptime_ms = 77;
    source.put("key", b"value", 10).unwrap();
    let key = source.store.key(b"key");
    let (attributes, value) = source.store.get(key, source.now()).unwrap();
    let due_unix_ms = attributes.expiry.unix_ms(source.now()).unwrap();

    // The copy starts 4 seconds later.
    let now = Now::new(0, source.now().unix_ms() + 4000);
    let expiry = Expiry::from_unix_ms(due_unix_ms, now);
    let description = (
        Attributes {
            expiry,
            ..attributes
        },
        EvictionState::default(),
    );
    (copy.store.copier()).restore(copy.store.key(b"key"), description, &value, now);
    copy.uptime_ms = 5999;
    assert_eq!(copy.get("key"), Some(value));
    copy.uptime_ms = 6000;
    assert_eq!(copy.get("key"), None);
}

#[test]
fn the_sweep_frees_items_at_their_millisecond() {
    let mut bench = StoreFixture::new(8);
    bench.uptime_ms = 77;
    bench.fill("key", 100, 10, 1);
    for (uptime_ms, items) in [(1076, 100), (1077, 0)] {
        bench.uptime_ms = uptime_ms;
        bench.settle();
        assert_eq!(bench.report().items(), items);
    }
}

#[test]
fn an_expired_item_that_was_never_swept_does_not_come_back() {
    for days in [1, 2, 25, 50, 195, 2000] {
        let mut bench = StoreFixture::new(8);
        bench.uptime_ms = 77;
        bench.put("key", b"value", 60).unwrap();
        bench.uptime_ms += days * 86_400_000;
        assert_eq!(bench.get("key"), None);
    }
}

#[test]
fn the_sweep_keeps_its_place_among_extents_that_merge_and_split() {
    let mut bench = StoreFixture::with(4, |options| options.policy.crawler_tocrawl = 20);
    // The store is too small to open another class for the small items.
    bench.put("large", &[0; 20_000], 0).unwrap();
    bench.fill("small", 500, 150, 1);
    let classes = bench.report().classes;
    assert_eq!(classes.iter().filter(|class| class.pages > 0).count(), 1);
    bench.uptime_ms = 1000;
    for step in 0..150 {
        let _ = bench.store.upkeep(0, bench.now());
        // The read frees the item at which the sweep would resume, and a new item takes its place.
        let left = bench.report().items() - 1 - step;
        assert_eq!(bench.get(&format!("small{}", 500 - left)), None);
        let len = if left > 0 { 2200 } else { 1 };
        (bench.put(&format!("new{step}"), &vec![0xff; len], 0)).unwrap();
    }
    assert_eq!(bench.report().items(), 1 + 150);
    assert!(bench.report().class_events().crawler_reclaimed >= 350);
}
