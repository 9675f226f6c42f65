//! The commands that concern the server.

use std::collections::BTreeSet;

use crate::connection::Wait;
use crate::connection::harness::Setup;
use crate::connection::harness::conversation::{
    Conversation, check, check_with, each_split, setup,
};

#[test]
fn flush_all_drops_what_was_stored_before_its_time() {
    check(
        "set a 0 0 1|1|flush_all|set b 0 0 1|2 => STORED|OK|STORED
         get a b        => VALUE b 0 1|2|END
         flush_all 5    => OK
         wait 4000
         set c 0 0 1|3  => STORED
         wait 999
         get b c        => VALUE b 0 1|2|VALUE c 0 1|3|END
         wait 1
         set d 0 0 1|4  => STORED
         get b c d      => VALUE d 0 1|4|END
         flush_all soon => CLIENT_ERROR invalid exptime argument",
    );
}

#[test]
fn a_later_flush_all_replaces_a_delayed_one() {
    check(
        "flush_all 5|flush_all 0|set a 0 0 1|1 => OK|OK|STORED
         wait 6000
         get a => VALUE a 0 1|1|END",
    );
}

#[test]
fn flush_prefix_removes_its_keys_from_every_shard_before_the_next_request() {
    let mut session = Conversation::new(setup(|s| s.options.threads = 2));
    session.fill("user:", 5000, 1);
    session.fill("use", 10, 1);
    session.play(
        "flush_prefix user:|get user:0 user:4999 use0 => OK|VALUE use0 0 1|x|END
         flush_prefix use1 noreply|get use1           => END
         flush_prefix                                 => CLIENT_ERROR bad command line format",
    );
    session.expect_stats("stats", "shards=2 curr_items=9 cmd_flush_prefix=2");
    session.finish();
}

#[test]
fn flags_forbid_flushes_and_dumps() {
    check_with(
        setup(|s| (s.rules.flush, s.rules.dump) = (false, false)),
        "set a 0 0 1|1            => STORED
         flush_all                => CLIENT_ERROR flush_all not allowed
         flush_prefix a           => CLIENT_ERROR flush_all not allowed
         stats cachedump 1 0      => CLIENT_ERROR stats cachedump not allowed
         lru_crawler metadump all => ERROR metadump not allowed
         lru_crawler mgdump all   => ERROR key dump not allowed
         get a                    => VALUE a 0 1|1|END",
    );
}

#[test]
fn shutdown_works_only_where_it_is_enabled() {
    for enabled in [false, true] {
        each_split(setup(|s| s.rules.shutdown = enabled), |session| {
            let reply = session.ask("shutdown");
            assert_eq!(reply.contains("shutdown not enabled"), !enabled);
            assert_eq!(session.rig.service.runtime.is_shutdown_requested(), enabled);
        });
    }
}

#[test]
fn dumps_escape_odd_keys_and_leave_out_what_is_gone() {
    // The key is "a b\r\n%" and the byte 0xff.
    each_split(Setup::default(), |session| {
        session.play(
            "set held 0 0 1|1|delete held 60|set old 0 1 1|1 => STORED|DELETED|STORED
             ms YSBiDQol/w== 2 b T60 F3 E9|hi => HD
             wait 2000
             lru_crawler mgdump all => mg YSBiDQol/w== b|EN
             stats cachedump 1 0    => ITEM a%20b%0D%0A%%FF [2 b; 1800000060 s]|END
             stats cachedump 2 0    => END
             lru_crawler mgdump 2,3 => EN
             lru_crawler mgdump 64  => BADCLASS invalid class id",
        );
        let dump = session.ask("lru_crawler metadump all");
        let start = "key=a%20b%0D%0A%25%FF exp=1800000060 la=1800000000 cas=9 fetch=no cls=1 ";
        assert!(
            dump.starts_with(start) && dump.ends_with("\nEND\r\n"),
            "{dump}"
        );
        assert_eq!(dump.lines().count(), 2);
    });
}

#[test]
fn a_dump_lists_each_key_once_in_bounded_memory() {
    let mut session = Conversation::new(setup(|s| s.options.threads = 2));
    session.fill("k", 20_000, 1);
    assert_eq!(session.ask("stats cachedump 1 7").lines().count(), 8);
    let Conversation { rig, link, .. } = &mut session;
    link.deliver(rig, b"lru_crawler metadump all\r\n");
    while link.wait() == Wait::Turn {
        rig.turn();
        link.resume(rig);
    }
    assert!(link.connection.buffer_bytes() <= 256 << 10);
    link.drain(rig);
    let dump = String::from_utf8_lossy(&link.replies);
    let keys: BTreeSet<_> = dump.split(' ').filter(|w| w.contains("key=")).collect();
    assert_eq!((keys.len(), dump.lines().count()), (20_000, 20_001));
    session.finish();
}

#[test]
fn the_policy_commands_show_in_the_settings() {
    let mut session = Conversation::new(Setup::default());
    #[rustfmt::skip]
    let cases = [
        ("lru tune 20 30 0.5 3", "hot_lru_pct=20 warm_lru_pct=30 hot_max_factor=0.50 warm_max_factor=3.00"),
        ("lru mode flat", "lru_segmented=no"),
        ("lru mode segmented", "lru_segmented=yes"),
        ("lru temp_ttl 30", "temp_lru=yes temporary_ttl=30"),
        ("lru temp_ttl -1", "temp_lru=no"),
        ("slabs automove 0", "slab_automove=0"),
        ("lru_crawler sleep 500", "lru_crawler_sleep=500"),
        ("lru_crawler tocrawl 9", "lru_crawler_tocrawl=9"),
        ("lru_crawler disable", "lru_crawler=no"),
        ("lru_crawler enable", "lru_crawler=yes"),
        ("cache_memlimit 32", "maxbytes=33554432"),
        ("verbosity 2", "verbosity=2"),
    ];
    for (command, settings) in cases {
        session.play(&format!("{command} => OK"));
        session.expect_stats("stats settings", settings);
    }
}

#[test]
fn the_policy_commands_refuse_what_is_out_of_range() {
    check(
        "lru tune 50 50 1 1        => ERROR hot and warm pcts must not exceed 80
         lru tune 10 10 0 1        => ERROR hot/warm age factors must be greater than 0
         lru mode round            => ERROR
         lru_crawler sleep 1000001 => CLIENT_ERROR sleep must be one second or less
         cache_memlimit 1          => MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m
         cache_memlimit 65         => MEMLIMIT_ADJUST_FAILED cannot set maxbytes to more than 64m
         slabs reassign 1 1        => SAME src and dst class are identical
         slabs reassign 1 2        => NOSPARE source class has no spare pages
         slabs reassign 1 99       => BADCLASS invalid src or dst class id
         lru_crawler disable       => OK
         lru_crawler crawl all     => CLIENT_ERROR lru crawler disabled",
    );
}

#[test]
fn slabs_reassign_has_moved_its_page_when_it_answers() {
    let mut session = Conversation::new(Setup::default());
    session.fill("k", 2500, 1000);
    session.play("me k0 => ME k0 exp=-1 la=0 cas=* fetch=no cls=# size=*");
    session.play("slabs reassign $ 1 => OK");
    session.expect_stats("stats slabs", "1:total_pages=1 total_malloced=3145728");
    session.expect_stats("stats", "slabs_moved=1 slab_reassign_running=0");
    session.finish();
}

#[test]
fn a_crawl_frees_expired_items_that_nobody_reads() {
    let mut session = Conversation::new(Setup::default());
    session.play(
        "set a 0 1 1|1|set b 0 0 1|1 => STORED|STORED
         wait 1100
         lru_crawler crawl all       => OK",
    );
    while session.rig.upkeep() {}
    session.expect_stats("stats", "curr_items=1 crawler_reclaimed=1");
}

#[test]
fn a_lower_memory_limit_evicts_down_to_it() {
    let mut session = Conversation::new(Setup::default());
    session.fill("k", 200, 100_000);
    session.play("cache_memlimit 8 => OK");
    while session.rig.upkeep() {}
    let bytes: usize = session.stats("stats")["bytes"].parse().unwrap();
    assert!((6 << 20..8 << 20).contains(&bytes), "{bytes}");
    session.finish();
}

#[test]
fn the_page_movers_and_the_crawlers_lines_are_answered_as_memcached_answers_them() {
    check(
        "slabs automove x              => CLIENT_ERROR bad command line format
         slabs automove 3              => ERROR
         slabs automove 01             => OK
         slabs automove ratio 0.5      => OK
         slabs automove freeratio 0.01 => OK
         slabs automove ratio x        => ERROR
         slabs automove window 30      => OK
         slabs automove window 2       => CLIENT_ERROR automove window too low or too high
         slabs automove window         => CLIENT_ERROR bad command line format
         lru_crawler sleep 7 noreply|lru_crawler crawl 999 noreply|lru_crawler enable noreply|mn => MN
         lru_crawler metadump all noreply => END",
    );
}
