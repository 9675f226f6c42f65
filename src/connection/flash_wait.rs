//! Times how long a write has waited for the flash tier. If the wait gets too long, values are
//! evicted instead of being moved to flash.

use super::worker::Worker;
use crate::flash::FlashEvent;

/// The uptime at which a connection's next write began to wait for the flash tier.
#[derive(Default)]
pub struct FlashWait {
    since_ms: u64,
}

impl FlashWait {
    /// Tells the tier how long the write has waited. `is_new` says that the write has not waited before.
    #[cold]
    pub fn note(&mut self, worker: &mut Worker, connection: usize, is_new: bool) {
        let now_ms = worker.now.uptime_ms();
        let flash = worker.service.flash.as_ref().expect("it is congested");
        if is_new {
            self.since_ms = now_ms;
            flash.count(FlashEvent::WriteWait);
        }
        // If the connection holds a value from flash, the room is for moving that value back to
        // memory, which is no reason to evict other values.
        if !(worker.reads.as_mut()).is_some_and(|it| it.of(connection).spills_next_victim()) {
            flash.note_wait(now_ms.saturating_sub(self.since_ms));
        }
    }
}
