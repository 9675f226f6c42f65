use super::{Cache, keys};

#[test]
fn a_prefix_with_a_tenth_of_the_memory_is_within_a_quarter_whatever_its_sizes() {
    let mut cache = Cache::new(64);
    let loads = [
        ("tiny", 100_000, 10),
        ("page", 40, 100_000),
        ("user", 20_000, 1500),
    ];
    for (prefix, count, len) in loads {
        keys(&format!("{prefix}:"), count).for_each(|key| cache.set(&key, len, 0));
    }
    // Half of the `user:` reads miss. They use `get`, `mg` and `gat`, which take different paths to
    // an item.
    for (number, key) in keys("user:", 40_000).enumerate() {
        cache.ask(&format!("{} {key}", ["get", "mg", "gat 0"][number % 3]));
        cache.get(&format!("page:{}", number % 40));
    }
    let stats = cache.stats("prefixes");
    for (prefix, count, len) in loads {
        let bytes = keys(prefix, count).map(|key| 14 + key.len() + len).sum();
        stats.assert_near(&format!("{prefix}:items"), count, 0.25);
        stats.assert_near(&format!("{prefix}:bytes"), bytes, 0.25);
    }
    let reads = [
        ("user:gets", 40_000),
        ("user:hits", 20_000),
        ("page:hits", 40_000),
        ("tiny:gets", 0),
    ];
    reads
        .into_iter()
        .for_each(|(name, count)| stats.assert_near(name, count, 0.25));
}

#[test]
fn evictions_are_counted_for_the_prefix_of_the_victim() {
    let mut cache = Cache::new(16);
    keys("old:", 10_000).for_each(|key| cache.set(&key, 1000, 0));
    keys("new:", 50_000).for_each(|key| cache.set(&key, 1000, 0));
    let stats = cache.stats("prefixes");
    for (prefix, count) in [("old:", 10_000), ("new:", 50_000)] {
        let evicted = keys(prefix, count).filter(|key| !cache.get(key)).count();
        assert!(evicted > count / 2);
        stats.assert_near(&format!("{prefix}evictions"), evicted, 0.25);
    }
}

#[test]
fn keys_without_the_delimiter_or_with_countless_prefixes_are_grouped_by_their_letters() {
    let mut cache = Cache::with(64, |setup| setup.rules.prefix_delimiter = Some(b'/'));
    for number in 0..40_000 {
        for key in [
            format!("user{number}/cart"),
            format!("session_{number}"),
            format!("{number}/x"),
        ] {
            cache.set(&key, 10, 0);
            assert!(cache.get(&key));
        }
        cache.set(&format!("user7/{number}"), 10, 0);
        // Let time pass, because so many reads are sampled that their prefixes overflow one time
        // slot of the window many times over.
        cache.rig.advance(1);
    }
    let stats = cache.stats("prefixes");
    let names = stats
        .0
        .keys()
        .filter_map(|name| name.strip_suffix(":items"));
    assert_eq!(
        Vec::from_iter(names),
        ["(other)", "session*", "user*", "user7"]
    );
    for name in ["user*", "session*", "(other)"] {
        stats.assert_near(&format!("{name}:items"), 40_000, 0.25);
        stats.assert_near(&format!("{name}:hits"), 40_000, 0.25);
    }
}

#[test]
fn at_most_twenty_prefixes_are_listed_largest_first_and_as_one_printable_token() {
    let mut cache = Cache::new(64);
    (0..30).for_each(|number| cache.set(&format!("{number}:k"), 1000 + 10 * number, 0));
    // The key is "a b\r\n(*%é:k".
    cache.ask(&format!(
        "ms YSBiDQooKiXDqTpr 5000 b\r\n{}",
        "v".repeat(5000)
    ));
    let reply = String::from_utf8(cache.ask("stats prefixes")).unwrap();
    let rows = reply
        .lines()
        .filter_map(|line| line.strip_prefix("STAT ")?.split_once(":items "));
    let rows = Vec::from_iter(rows);
    assert_eq!(
        rows[..2],
        [("a%20b%0D%0A%28%2A%25%C3%A9", "1"), ("29", "1")]
    );
    assert_eq!(rows[19..], [("11", "1"), ("(other)", "11")]);
}
