//! A [`Host`] that gives fixed answers, and records what it is told.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::clock::Now;
use crate::command::Host;
use crate::stats::SocketInfo;

#[derive(Default)]
pub struct HostRecord {
    pub verbosity: AtomicU32,
    pub shut_down: AtomicBool,
}

impl Host for Arc<HostRecord> {
    fn settings(&self) -> Vec<(&'static str, String)> {
        vec![("verbosity", self.verbosity.load(Relaxed).to_string())]
    }

    fn cpu_time(&self) -> (Duration, Duration) {
        (Duration::from_millis(1500), Duration::from_micros(20))
    }

    fn open_connections(&self) -> usize {
        1
    }

    fn is_accepting(&self) -> bool {
        true
    }

    fn connections(&self, _: Now) -> Vec<SocketInfo> {
        vec![SocketInfo {
            descriptor: 7,
            address: "tcp:127.0.0.1:40000".to_owned(),
            listen_address: Some("tcp:127.0.0.1:11211".to_owned()),
            state: "conn_parse_cmd",
            idle_seconds: 0,
        }]
    }

    fn set_verbosity(&self, level: u32) {
        self.verbosity.store(level, Relaxed);
    }

    fn refresh_certificates(&self) -> Result<(), String> {
        Err("TLS not enabled".to_owned())
    }

    fn shut_down(&self) {
        self.shut_down.store(true, Relaxed);
    }
}
