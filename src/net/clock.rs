//! The only place that tells the store and the connections the time.

use std::time::{Instant, SystemTime};

use crate::store::Now;

#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
}

impl Clock {
    pub fn start() -> Self {
        let started = Instant::now();
        Self { started }
    }

    pub fn now(self) -> Now {
        let uptime = self.started.elapsed();
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now::new(uptime.as_millis() as u64, unix.as_millis() as u64)
    }
}
