//! Starts the threads that serve. Each makes its own ring, and they all use the same kind of driver.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use anyhow::{Context, Result, bail};

use super::{Server, process};
use crate::command::Service;
use crate::config::{Config, IoChoice};
use crate::net::{Driver, Epoll, EventLoop, Hub, Uring};

/// What one thread needs to start.
struct Launch {
    number: usize,
    cpu: Option<usize>,
    io: IoChoice,
    hub: Arc<Hub>,
    service: Arc<Service>,
    on_shutdown: fn(&Hub),
    /// Tells whether the thread has a ring, or why not.
    prepared: Sender<Result<(), String>>,
    /// Says whether to use it. Closed without an answer if the start has failed.
    use_ring: Receiver<bool>,
}

/// Threads that have their rings, and serve after [`Self::release`]. They end if this is dropped.
pub struct Prepared {
    verdicts: Vec<Sender<bool>>,
    use_ring: bool,
}

impl Prepared {
    /// Lets the threads serve.
    pub fn release(self) -> Result<()> {
        let sent = (self.verdicts.iter()).try_for_each(|verdict| verdict.send(self.use_ring));
        sent.context("a thread has ended early")
    }
}

/// The core of each thread, or nothing if the threads are not pinned.
pub fn pinned_cpus(config: &Config) -> Vec<usize> {
    let mut cpus = process::allowed_cpus();
    // With more or fewer threads than cores, the scheduler places them better.
    if !config.network.pin_threads || cpus.len() != config.store.threads {
        cpus.clear();
    }
    cpus
}

/// `on_shutdown` is what a loop does when it has ended for a `shutdown` command.
pub fn prepare(config: &Config, server: &mut Server, on_shutdown: fn(&Hub)) -> Result<Prepared> {
    let cpus = pinned_cpus(config);
    let (prepared, reports) = mpsc::channel();
    let mut verdicts = Vec::new();
    for number in 0..config.store.threads {
        let (verdict, use_ring) = mpsc::channel();
        verdicts.push(verdict);
        let launch = Launch {
            number,
            cpu: cpus.get(number).copied(),
            io: config.network.io,
            hub: Arc::clone(&server.hub),
            service: Arc::clone(&server.service),
            on_shutdown,
            prepared: prepared.clone(),
            use_ring,
        };
        let thread = thread::Builder::new()
            .name(format!("loop-{number}"))
            .spawn(|| {
                // Also in a program that embeds the server: a dead loop would leave its port unanswered.
                if catch_unwind(AssertUnwindSafe(|| launch.run())).is_err() {
                    std::process::abort();
                }
            });
        server
            .threads
            .push(thread.context("cannot start a thread")?);
    }
    drop(prepared);
    let failures: Vec<String> = reports.iter().filter_map(Result::err).collect();
    match (config.network.io, failures.first()) {
        (IoChoice::Uring, Some(cause)) => bail!("cannot use io_uring: {cause}"),
        (IoChoice::Auto, Some(cause)) => {
            log::warn!("serving with epoll instead of io_uring: {cause}")
        }
        (IoChoice::Epoll, _) | (_, None) => {}
    }
    let use_ring = config.network.io != IoChoice::Epoll && failures.is_empty();
    (server.service.runtime).set_driver(if use_ring { "uring" } else { "epoll" });
    Ok(Prepared { verdicts, use_ring })
}

impl Launch {
    fn run(self) {
        if let Some(Err(error)) = self.cpu.map(process::pin_thread) {
            log::warn!("{error:#}");
        }
        let ring = (self.io != IoChoice::Epoll)
            .then(|| Uring::new(self.hub.threads()))
            .transpose();
        // If nobody is listening the start has failed, which the next step finds out.
        let _ = self
            .prepared
            .send(ring.as_ref().map(drop).map_err(String::clone));
        drop(self.prepared);
        let Ok(use_ring) = self.use_ring.recv() else {
            return;
        };
        let (hub, service) = (Arc::clone(&self.hub), Arc::clone(&self.service));
        let outcome = match ring.ok().flatten().filter(|_| use_ring) {
            Some(ring) => serve(ring, hub, service, self.number),
            None => Epoll::new().and_then(|epoll| serve(epoll, hub, service, self.number)),
        };
        outcome.expect("the loop has failed");
        if self.service.runtime.is_shutdown_requested() {
            (self.on_shutdown)(&self.hub);
        }
    }
}

fn serve(
    driver: impl Driver,
    hub: Arc<Hub>,
    service: Arc<Service>,
    number: usize,
) -> std::io::Result<()> {
    EventLoop::new(hub, service, number).run(driver)
}
