//! The text commands on keys.

use crate::connection::harness::conversation::{
    Conversation, check, check_with, each_split, setup,
};
use crate::connection::harness::{START_UNIX_SECONDS, Setup};

#[test]
fn storage_commands_store_only_on_their_condition() {
    check(
        "replace a 0 0 1|r   => NOT_STORED
         append a 0 0 1|r    => NOT_STORED
         prepend a 0 0 1|r   => NOT_STORED
         add a 1 0 1|1       => STORED
         add a 2 0 1|2       => NOT_STORED
         get a               => VALUE a 1 1|1|END
         replace a 3 0 1|3   => STORED
         get a               => VALUE a 3 1|3|END
         set a 4 0 0|        => STORED
         get a               => VALUE a 4 0||END
         delete a            => DELETED
         delete a            => NOT_FOUND
         get a               => END",
    );
}

#[test]
fn append_and_prepend_keep_flags_and_expiry() {
    check(
        "set a 4294967295 2 1|b => STORED
         append a 1 0 1|c       => STORED
         prepend a 2 0 1|a      => STORED
         get a                  => VALUE a 4294967295 3|abc|END
         wait 2100
         get a                  => END",
    );
}

#[test]
fn cas_stores_only_over_the_value_that_was_read() {
    check(
        "cas a 0 0 1 1|1  => NOT_FOUND
         set a 0 0 1|1    => STORED
         gets a           => VALUE a 0 1 #|1|END
         touch a 100      => TOUCHED
         gats 0 a         => VALUE a 0 1 $|1|END
         cas a 7 0 1 $|2  => STORED
         cas a 8 0 1 $|3  => EXISTS
         gets a           => VALUE a 7 1 #|2|END
         incr a 1         => 3
         cas a 0 0 1 $|4  => EXISTS
         gets a           => VALUE a 7 1 #|3|END
         append a 0 0 1|0 => STORED
         cas a 0 0 1 $|5  => EXISTS",
    );
}

#[test]
fn without_cas_every_value_has_0_and_no_comparison_holds() {
    check_with(
        setup(|s| s.options.cas = false),
        "set a 0 0 1|1   => STORED
         gets a          => VALUE a 0 1 0|1|END
         cas a 0 0 1 0|2 => EXISTS",
    );
}

#[test]
fn incr_wraps_and_decr_stops_at_zero() {
    check(
        "incr a 1                    => NOT_FOUND
         decr a 1                    => NOT_FOUND
         set a 5 0 4|9~~~            => STORED
         incr a 1                    => 10
         get a                       => VALUE a 5 2|10|END
         decr a 11                   => 0
         incr a 18446744073709551615 => 18446744073709551615
         incr a 3                    => 2
         incr a 18446744073709551616 => CLIENT_ERROR invalid numeric delta argument
         incr a -1                   => CLIENT_ERROR invalid numeric delta argument
         set a 0 0 2|1x              => STORED
         incr a 1                    => CLIENT_ERROR cannot increment or decrement non-numeric value
         set a 0 0 0|                => STORED
         decr a 1                    => CLIENT_ERROR cannot increment or decrement non-numeric value",
    );
}

#[test]
fn touch_and_gat_set_a_new_expiry() {
    check(
        "touch a 1       => NOT_FOUND
         set a 0 1 1|a   => STORED
         set b 0 1 1|b   => STORED
         set c 0 0 1|c   => STORED
         touch a 0       => TOUCHED
         gat 3 b z c     => VALUE b 0 1|b|VALUE c 0 1|c|END
         wait 2999
         get a b c       => VALUE a 0 1|a|VALUE b 0 1|b|VALUE c 0 1|c|END
         wait 1
         get a b c       => VALUE a 0 1|a|END
         gat -1 a a      => VALUE a 0 1|a|END
         touch a soon    => CLIENT_ERROR invalid exptime argument
         gat soon a      => CLIENT_ERROR invalid exptime argument",
    );
}

#[test]
fn noreply_is_silent_on_success_and_on_failure() {
    check_with(
        setup(|s| s.options.max_value_bytes = 1024),
        "set a 0 0 1 noreply|1           =>
         add a 0 0 1 noreply|2           =>
         replace b 0 0 1 noreply|3       =>
         cas a 0 0 1 999 noreply|4       =>
         append a 0 0 1 noreply|0        =>
         prepend a 0 0 1 noreply|2       =>
         incr a 5 noreply                =>
         decr b 5 noreply                =>
         touch b 5 noreply               =>
         delete b noreply                =>
         delete b 0 noreply              =>
         set b 0 0 1025 noreply|{1025}   =>
         set b 0 0 1 noreply|x|incr b 1 noreply =>
         get a b                         => VALUE a 0 3|215|VALUE b 0 1|x|END
         verbosity 1 noreply             =>
         flush_all noreply               =>
         get a                           => END",
    );
}

#[test]
fn a_multi_get_keeps_key_order_and_repeats() {
    check(
        "set a 0 0 1|1|set b 0 0 1|2 => STORED|STORED
         get b z a b                 => VALUE b 0 1|2|VALUE a 0 1|1|VALUE b 0 1|2|END
         get a z                     => VALUE a 0 1|1|END",
    );
}

#[test]
fn a_line_may_end_in_a_bare_line_feed_and_have_runs_of_spaces() {
    each_split(Setup::default(), |session| {
        let replies = session.exchange(b"set  a  0   0 1 \n1\r\n  get   a  \nincr a 1\nget a\n");
        let expected = "STORED\r\nVALUE a 0 1\r\n1\r\nEND\r\n2\r\nVALUE a 0 1\r\n2\r\nEND\r\n";
        assert_eq!(replies, expected.as_bytes());
    });
}

#[test]
fn a_data_block_without_its_crlf_stores_nothing() {
    each_split(Setup::default(), |session| {
        let replies = session.exchange(b"set a 0 0 1\r\n1\n\nget a\r\n");
        assert_eq!(replies, b"CLIENT_ERROR bad data chunk\r\nEND\r\n");
    });
}

#[test]
fn keys_and_values_may_hold_any_bytes() {
    let key: Vec<_> = (0..=255).filter(|byte| !b" \n".contains(byte)).collect();
    let value: Vec<_> = (0..=255).chain(*b"\r\nEND\r\n").collect();
    each_split(Setup::default(), |session| {
        for key in [&key[..250], &key[250..], &key[..1]] {
            let set = [b"set ", key, b" 0 0 263\r\n", &value, b"\r\n"].concat();
            assert_eq!(session.exchange(&set), b"STORED\r\n");
            let hit = [b"VALUE ", key, b" 0 263\r\n", &value, b"\r\nEND\r\n"].concat();
            assert_eq!(session.exchange(&[b"get ", key, b"\r\n"].concat()), hit);
        }
    });
}

#[test]
fn bad_input_gets_an_error_and_the_connection_stays_in_step() {
    check(
        "bogus                       => ERROR
         GET a                       => ERROR
         |version                    => CLIENT_ERROR bad command line format|VERSION 1.6.*
         set a 4294967296 0 1|1      => CLIENT_ERROR bad command line format
         set a 0 soon 1|1            => CLIENT_ERROR bad command line format
         set a 0 0 -1                => CLIENT_ERROR bad command line format
         set a 0 0 99999999999999    => CLIENT_ERROR bad command line format
         set {251} 0 0 1|1           => CLIENT_ERROR bad command line format
         delete {251}                => CLIENT_ERROR bad command line format
         incr {251} 1                => CLIENT_ERROR bad command line format
         get a                       => END",
    );
}

#[test]
fn an_overlong_key_in_a_get_comes_after_the_earlier_replies() {
    check(
        "set a 0 0 1|1|get a {251} a|get a => \
         STORED|VALUE a 0 1|1|CLIENT_ERROR bad command line format|VALUE a 0 1|1|END",
    );
}

#[test]
fn a_value_that_is_too_large_is_dropped_and_a_set_removes_the_old_one() {
    check_with(
        setup(|s| s.options.max_value_bytes = 20_000),
        "set a 0 0 20000|{20000}     => STORED
         replace a 0 0 20001|{20001} => SERVER_ERROR object too large for cache
         get a                       => VALUE a 0 20000|{20000}|END
         set a 0 0 20001|{20001}     => SERVER_ERROR object too large for cache
         get a                       => END",
    );
}

#[test]
fn a_set_that_finds_no_memory_removes_the_old_value() {
    let mut session = Conversation::new(setup(|s| {
        (s.options.memory_bytes, s.options.evictions) = (4 << 20, false);
    }));
    session.play("set a 0 0 1|1|set b 0 0 1|2 => STORED|STORED");
    session.fill("k", 3, 900_000);
    session.play(
        "set a 0 0 900000|{900000} => SERVER_ERROR out of memory storing object
         get a k0                  => VALUE k0 0 900000|{900000}|END",
    );
    session.finish();
}

#[test]
fn a_second_ends_at_its_millisecond() {
    let script = "set a 0 1 1|1 => STORED
                  wait 999
                  get a         => VALUE a 0 1|1|END
                  wait 1
                  get a         => END
                  wait 1";
    check(&format!("{script}\n").repeat(128));
}

#[test]
fn an_expiry_above_thirty_days_is_a_unix_time() {
    let (soon, year_2040) = (START_UNIX_SECONDS + 5, 2_208_988_800_u64);
    let until_2040_ms = (year_2040 - START_UNIX_SECONDS - 2_592_006) * 1000;
    check(&format!(
        "set a 0 -1 1|1|set b 0 2592001 1|1|get a b => STORED|STORED|END
         set a 0 {soon} 1|1        => STORED
         set b 0 2592000 1|1       => STORED
         set c 0 {year_2040} 1|1   => STORED
         wait 4999
         get a                     => VALUE a 0 1|1|END
         wait 1
         get a b                   => VALUE b 0 1|1|END
         wait 2592000000
         get b                     => END
         wait {until_2040_ms}
         get c                     => VALUE c 0 1|1|END
         wait 1000
         get c                     => END"
    ));
}

#[test]
fn a_corrected_wall_clock_moves_new_unix_times_and_no_relative_ones() {
    let corrected = START_UNIX_SECONDS + 3600;
    each_split(Setup::default(), |session| {
        session.play("set a 0 10 1|1 => STORED");
        session.rig.set_wall_clock(corrected);
        session.play(&format!(
            "set b 0 {} 1|2 => STORED
             get a b        => VALUE a 0 1|1|VALUE b 0 1|2|END
             wait 5100
             get a b        => VALUE a 0 1|1|END",
            corrected + 5
        ));
    });
}

#[test]
fn a_timed_delete_holds_the_key_until_its_time_or_a_set() {
    check(
        "set a 0 0 1|1     => STORED
         delete a 5        => DELETED
         get a             => END
         add a 0 0 1|2     => NOT_STORED
         replace a 0 0 1|2 => NOT_STORED
         append a 0 0 1|2  => NOT_STORED
         incr a 1          => NOT_FOUND
         touch a 0         => NOT_FOUND
         wait 4999
         add a 0 0 1|2     => NOT_STORED
         wait 1
         add a 0 0 1|3     => STORED
         delete a 5        => DELETED
         set a 0 0 1|4     => STORED
         wait 6000
         get a             => VALUE a 0 1|4|END
         delete a 0        => DELETED
         add a 0 0 1|5     => STORED",
    );
}

#[test]
fn an_empty_line_and_a_length_near_two_gigabytes_are_bad_command_lines() {
    check(
        "|mn => CLIENT_ERROR bad command line format|MN
         ~|mn => CLIENT_ERROR bad command line format|MN
         ~~|mn => ERROR|MN
         set a 0 0 2147483646|mn => CLIENT_ERROR bad command line format|MN
         ms a 2147483647|mn => CLIENT_ERROR bad command line format|MN
         set a 0 0 2147483645|mn => SERVER_ERROR object too large for cache",
    );
}
