//! The values that `stats` reports.

use crate::connection::harness::Setup;
use crate::connection::harness::conversation::Conversation;

#[test]
fn the_process_is_described_as_clients_parse_it() {
    let mut session = Conversation::new(Setup::default());
    session.play("wait 5000\nversion => VERSION 1.6.#");
    let version = session.ask("version").replace("VERSION ", "version=");
    let ours = concat!("ringcached_version=", env!("CARGO_PKG_VERSION"));
    session.expect_stats("stats~", &format!("{version} {ours}"));
    session.expect_stats(
        "stats",
        "uptime=5 time=1800000005 rusage_user=1.500000 rusage_system=0.000020 threads=1
         limit_maxbytes=67108864 max_connections=1024 curr_connections=1",
    );
    session.expect_stats("stats conns", "7:addr=tcp:127.0.0.1:40000");
    session.play("stats bogus => ERROR");
}

#[test]
fn each_command_adds_to_its_counters() {
    #[rustfmt::skip]
    let cases = [
        ("set a 0 0 1|1|add a 0 0 1|1", "cmd_set=2 total_items=1 curr_items=1"),
        ("get a z a|mg a v|mg z", "cmd_get=5 get_hits=3 get_misses=2"),
        ("ms a 1 E7|1|cas a 0 0 1 7|1", "cmd_set=2 cas_hits=1 cas_badval=0"),
        ("cas a 0 0 1 99|1|cas z 0 0 1 1|1", "cmd_set=2 cas_hits=0 cas_badval=1 cas_misses=1"),
        ("incr a 1|incr z 1|incr z 1", "incr_hits=1 incr_misses=2 decr_hits=0"),
        ("decr a 1|ma a MD|decr z 1", "decr_hits=2 decr_misses=1 incr_hits=0"),
        ("touch a 0|touch z 0|gat 0 a", "cmd_touch=3 touch_hits=2 touch_misses=1"),
        ("delete a 9|delete z", "delete_hits=1 delete_misses=1 curr_items=0 delete_holds=1 bytes=0"),
        ("set b 0 0 1|1|touch b -1|get b", "get_expired=1 get_misses=1"),
        ("set b 0 0 2000000|{2000000}", "store_too_large=1"),
        ("set b 0 0 1|1|flush_all", "cmd_flush=1 curr_items=0 bytes=0"),
        ("bogus|mn", "bad_requests=1 bytes_read=18 bytes_written=18"),
    ];
    let mut session = Conversation::new(Setup::default());
    for (requests, counts) in cases {
        session.play("stats reset => RESET");
        session.ask(requests);
        session.expect_stats("stats", counts);
    }
}

#[test]
fn each_read_of_a_large_value_counts_as_one_hit() {
    let mut session = Conversation::new(Setup::default());
    session.fill("k", 1, 100_000);
    session.ask("get k0 k0|mg k0 v");
    session.expect_stats("stats", "cmd_get=3 get_hits=3 get_misses=0");
}

#[test]
fn items_slabs_and_sizes_add_up_over_the_shards() {
    let mut setup = Setup::default();
    (setup.options.threads, setup.options.track_sizes) = (2, true);
    let mut session = Conversation::new(setup);
    session.fill("k", 100, 1);
    session.ask("get k0 k1|delete k2");
    let bytes = &session.stats("stats")["bytes"];
    let items = format!("items:1:number=99 items:1:mem_requested={bytes} items:1:evicted=0");
    session.expect_stats("stats items", &items);
    session.expect_stats(
        "stats slabs",
        "1:used_chunks=99 1:total_pages=2 1:cmd_set=100 1:get_hits=2 1:delete_hits=1
         active_slabs=1 total_malloced=2097152",
    );
    let sizes = session.stats("stats sizes");
    let counts = sizes.values().map(|count| count.parse::<u32>().unwrap());
    assert_eq!(counts.sum::<u32>(), 99);
}

#[test]
fn every_item_stored_is_either_held_or_counted_as_evicted() {
    let mut setup = Setup::default();
    setup.options.memory_bytes = 4 << 20;
    let mut session = Conversation::new(setup);
    session.fill("k", 1000, 10_000);
    let stats = session.stats("stats");
    let [held, evicted] = ["curr_items", "evictions"].map(|n| stats[n].parse::<u32>().unwrap());
    assert!(evicted > 0 && held + evicted == 1000, "{held} + {evicted}");
    session.finish();
}
