//! The buffer budget.

use crate::connection::harness::conversation::{Conversation, setup};

const MB: usize = 1 << 20;

#[test]
fn over_the_limit_of_buffers_connections_stop_reading_ahead_and_still_answer() {
    let mut session = Conversation::new(setup(|s| s.buffer_bytes = MB));
    session.fill("k", 1, 1000);
    let rig = &mut session.rig;
    let mut hoarders = [(); 8].map(|()| rig.connect(0));
    for link in &mut hoarders {
        while link.wants_input(rig) {
            link.deliver(rig, &b"get k0\r\n".repeat(512));
        }
    }
    assert!(rig.service.budget.is_tight());
    let held = hoarders.iter().map(|link| link.connection.buffer_bytes());
    assert!(held.sum::<usize>() <= MB);
    session.play("get k0 k0 => VALUE k0 0 1000|{1000}|VALUE k0 0 1000|{1000}|END");
    for link in hoarders {
        link.close(&mut session.rig);
    }
    session.finish();
}
