//! Tests `command/gate.rs`. The test itself plays a source that moves its items, as the old process
//! does in an upgrade.

use std::time::Duration;

use crate::clock::{Clock, Expiry};
use crate::connection::Wait;
use crate::connection::harness::conversation::Conversation;
use crate::connection::harness::{Rig, Setup};
use crate::fill::{FillEnd, Intake, SupplyMode};
use crate::store::{Attributes, EvictionState};

#[test]
fn with_a_source_that_moves_its_items_even_a_set_waits_and_nothing_is_recorded() {
    let rig = Rig::new(Setup::default());
    let service = rig.service.clone();
    let fill = service.begin_fill(SupplyMode::Moved);
    let log = service.persistence.log();
    let intake = Intake::new(fill, &service.store, log, Clock::start());
    let mut session = Conversation::on(rig);

    session.play("set a 0 0 1|x|add held 0 0 1|x|gets b a =>\n wait 3600000");
    assert_eq!(session.link.wait(), Wait::Source);
    let wanted = intake.take_wanted(Duration::ZERO).unwrap();
    let keys = Vec::from_iter(wanted.keys().iter().map(|key| &key[..]));
    assert_eq!(keys, [&b"a"[..], b"b", b"held"]);

    let item = Attributes::new(3, 77, Expiry::NEVER);
    let (hold, state) = (Attributes { hold: true, ..item }, EvictionState::default());
    assert!(intake.offer(b"b", (item, state), b"old"));
    assert!(intake.offer(b"held", (hold, state), b""));
    intake.answer(wanted);
    session.play("mn => STORED|NOT_STORED|VALUE b 3 3 77|old|VALUE a 0 1 *|x|END|MN");
    assert_eq!(fill.status().written_keys, 0);

    session.play("get c =>");
    fill.end(FillEnd::Complete);
    assert!(!intake.offer(b"c", (item, state), b"late"));
    session.play("get d => END|END");
    session.finish();
}
