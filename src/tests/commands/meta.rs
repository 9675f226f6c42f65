//! The meta commands, flag by flag.

use crate::connection::harness::conversation::{check, check_with, setup};

#[test]
fn mg_returns_what_its_flags_ask_for_in_their_order() {
    check(
        "mg a v k Oid           => EN ka Oid
         ms a 2 F7 T100 c|hi    => HD c#
         wait 3000
         mg a u h l             => HD h0 l3
         mg a s f t c k Oid v h => VA 2 s2 f7 t97 c$ ka Oid h0|hi
         mg a h l               => HD h1 l0
         mg a Pproxy Lpath      => HD
         mg a T0 t              => HD t-1
         mg a t T9              => HD t-1
         mg a t                 => HD t9
         mg a v C$              => HD
         mg a v C999            => VA 2|hi
         mn                     => MN",
    );
}

#[test]
fn ms_has_a_mode_for_each_storage_command() {
    check(
        "ms a 1 MR|r       => NS
         ms a 1 MA|r       => NS
         ms a 1 ME F3|b    => HD
         ms a 1 ME k Oid|r => NS ka Oid
         ms a 1 MA s|c     => HD s2
         ms a 1 MP F9|a    => HD
         mg a v f          => VA 3 f3|abc
         ms a 1 MR|r       => HD
         ms a 1 MS|s       => HD
         get a             => VALUE a 0 1|s|END
         ms b 1 MA N30|n   => HD
         mg b v t          => VA 1 t30|n",
    );
}

#[test]
fn c_compares_and_e_chooses_the_cas_value() {
    check(
        "ms a 1 C5|1       => NF
         ms a 1 E50 c|1    => HD c50
         ms a 1 C49|2      => EX
         ms a 1 C50 E51|3  => HD
         ma a C50          => EX
         ma a C51 E52 c v  => VA 1 c52|4
         md a C51          => EX
         md a C52 I E53    => HD
         gets a            => VALUE a 0 1 53|4|END
         md a C53          => HD
         mg a N9 E54 c     => HD c54 W",
    );
}

#[test]
fn q_hides_only_the_ordinary_outcome() {
    check(
        "mg a v q        =>
         ms a 1 q|1      =>
         mg a v q        => VA 1|1
         ma a q          =>
         ms a 1 q ME|2   => NS
         ms a 1 q C999|2 => EX
         ms b 1 q C999|2 => NF
         ma b q          => NF
         md a q C999     => EX
         mg a q Y        => CLIENT_ERROR invalid flag
         md a q          =>
         mg a q|mn       => MN",
    );
}

#[test]
fn b_takes_and_returns_a_key_in_base64() {
    check(
        "ms YSBi 1 b k|1 => HD kYSBi b
         mg YSBi b v k   => VA 1 kYSBi b|1
         mg YSBi v       => EN
         ma YSBi b v     => VA 1|2
         md YSBi b       => HD
         ms YWJj 1 b|3   => HD
         get abc         => VALUE abc 0 1|3|END
         mg !!!! b       => CLIENT_ERROR error decoding key
         ms !!!! 1 b|4   => CLIENT_ERROR error decoding key",
    );
}

#[test]
fn one_reader_wins_a_missing_key() {
    check(
        "mg a N30 v t c  => VA 0 t30 c# W|
         mg a N30 v      => VA 0 Z|
         ms a 1 C$|1     => HD
         mg a N30 v t    => VA 1 t-1|1",
    );
}

#[test]
fn one_reader_wins_a_key_that_is_about_to_expire() {
    check(
        "ms a 1 T60|1 => HD
         mg a R30     => HD
         wait 31000
         mg a R30     => HD W
         mg a R30     => HD Z
         ms a 1 T60|2 => HD
         mg a R30     => HD",
    );
}

#[test]
fn an_invalidated_item_is_served_as_stale_until_it_is_written_again() {
    check(
        "ms a 1 E10|1       => HD
         md a I T30 E20     => HD
         mg a v t           => VA 1 t30 X W|1
         mg a v             => VA 1 Z X|1
         ms a 1 C10|2       => EX
         ms a 1 C10 I E21|2 => HD
         mg a v t           => VA 1 t30 Z X|2
         ms a 1 C21|3       => HD
         mg a v t           => VA 1 t-1|3",
    );
}

#[test]
fn md_removes_the_item_or_with_x_only_its_value() {
    check(
        "md a k Oid   => NF ka Oid
         ms a 2 F5|hi => HD
         md a x       => HD
         mg a v f     => VA 0 f0|
         md a k       => HD ka
         mg a         => EN",
    );
}

#[test]
fn ma_counts_both_ways_and_can_create_its_item() {
    check(
        "ma a               => NF
         ma a N30 J7 v t    => VA 1 t30|7
         ma a N30 J7        => HD
         ma a D10 MI v      => VA 2|18
         ma a M+ v k Oid    => VA 2 ka Oid|19
         ma a MD D4 v T60 t => VA 2 t60|15
         ma a M- D99 v      => VA 1|0
         ms a 1|x           => HD
         ma a               => CLIENT_ERROR cannot increment or decrement non-numeric value",
    );
}

#[test]
fn me_describes_an_item_without_counting_as_a_read() {
    check(
        "me a            => EN
         ms a 2 T9 E5|hi => HD
         wait 2000
         me a            => ME a exp=7 la=2 cas=5 fetch=no cls=1 size=*
         mg a h          => HD h0
         me a            => ME a exp=7 la=0 cas=5 fetch=yes cls=1 size=*",
    );
}

#[test]
fn a_bad_meta_command_gets_an_error_and_its_data_is_discarded() {
    check_with(
        setup(|s| s.options.max_value_bytes = 1024),
        "mg {251} v          => CLIENT_ERROR bad command line format
         mg a v v            => CLIENT_ERROR duplicate flag
         mg a O{33}          => CLIENT_ERROR opaque token too long
         mg a Tsoon          => CLIENT_ERROR bad token in command line format
         ma a MX             => CLIENT_ERROR invalid mode for ma M token
         ms a 2 MX|mn        => CLIENT_ERROR invalid mode for ms M token
         ms a 2 Y|mn         => CLIENT_ERROR invalid flag
         ms a 2 F4294967296|mn => CLIENT_ERROR bad command line format
         ms a 1|1            => HD
         ms a 1025 q|{1025}  => SERVER_ERROR object too large for cache
         mg a                => EN",
    );
}
