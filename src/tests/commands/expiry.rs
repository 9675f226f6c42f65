//! The exact moment at which an item expires, whichever command has set its expiry.

use crate::connection::harness::Setup;
use crate::connection::harness::conversation::{Conversation, check};

#[test]
fn every_command_that_sets_a_time_keeps_it_to_the_millisecond() {
    for commands in [
        "add a 0 2 1|1 => STORED",
        "set a 0 0 1|1|replace a 0 2 1|1 => STORED|STORED",
        "ms a 1 E7|1|cas a 0 2 1 7|1 => HD|STORED",
        "set a 0 2 1|1|append a 0 0 1|1|incr a 1 => STORED|STORED|12",
        "set a 0 2 100000|{100000} => STORED",
        "set a 0 0 1|1|touch a 2 => STORED|TOUCHED",
        "set a 0 0 1|1|gat 2 a => STORED|VALUE a 0 1|1|END",
        "ms a 1 T2|1 => HD",
        "ms a 1 MA N2|1 => HD",
        "ms a 1|1|mg a T2 => HD|HD",
        "ms a 1|1|mg a T2 u => HD|HD",
        "mg a N2 => HD W",
        "ma a N2 => HD",
        "ms a 1|1|ma a T2 => HD|HD",
        "ms a 1|1|md a I T2 => HD|HD",
    ] {
        let mut session = Conversation::new(Setup::default());
        // Each round starts at a different point within a tick.
        for _ in 0..8 {
            session.play(&format!(
                "{commands}
                 wait 1000
                 me a      => ME a exp=1 la=1 cas=* fetch=* cls=* size=*
                 wait 999
                 add a 0 0 1|2 => NOT_STORED
                 wait 1
                 get a     => END"
            ));
        }
        session.finish();
    }
}

#[test]
fn a_day_is_kept_to_the_millisecond_through_reads_and_a_longer_time_is_never_late() {
    check(
        "wait 77
         ms a 1 T86400 c|1 => HD c#
         ms b 1 T86401|1   => HD
         mg a t            => HD t86400
         mg b t            => HD t86401
         wait 86399999
         mg a t l c        => HD t1 l86400 c$
         mg a t l c        => HD t1 l0 c$
         wait 1
         mg a              => EN
         mg b t            => HD t1
         wait 1000
         mg b              => EN",
    );
}

#[test]
fn the_idle_time_outlasts_a_change_between_short_and_long_times() {
    check(
        "wait 864000077
         ms a 1 T100|1 => HD
         wait 50000
         mg a u T0     => HD
         mg a u l      => HD l50
         wait 432000000
         mg a u l      => HD l432050
         mg a u T86400 => HD
         wait 86399000
         mg a u l      => HD l518449",
    );
}
