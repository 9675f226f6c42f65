//! Starts the threads of the loops. Each thread makes its own driver, and all use the same kind.
//!
//! The threads first make their drivers, and then wait for the order to serve. So whatever can fail
//! for lack of a resource fails before the server says that it listens.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use anyhow::{Context, Result, bail};

use super::{Server, process};
use crate::command::Service;
use crate::config::{Config, IoChoice};
use crate::net::{Epoll, EventLoop, Hub, Uring};
use crate::sync::abort_on_panic;

/// What a thread is told to do next. The channel closes without [`ThreadOrder::Serve`] if the start fails.
#[derive(Clone, Copy)]
enum ThreadOrder {
    /// Makes a driver of this kind in place of any earlier one, and reports the outcome.
    Prepare(DriverKind),
    Serve,
}

#[derive(Clone, Copy)]
enum DriverKind {
    Uring,
    Epoll,
}

#[allow(clippy::large_enum_variant, reason = "there is one for each thread")]
enum AnyDriver {
    Uring(Uring),
    Epoll(Epoll),
}

/// What one thread needs to start.
struct Launch {
    number: usize,
    cpus: Option<Vec<usize>>,
    hub: Arc<Hub>,
    service: Arc<Service>,
    on_shutdown: fn(&Hub),
    orders: Receiver<ThreadOrder>,
    /// The channel on which the thread reports that it has made its driver, or why it could not.
    reports: Sender<Result<(), String>>,
}

/// Threads that have their drivers, and wait for [`Self::release`] to serve. Dropping this value
/// without a release ends the threads.
pub struct Prepared {
    orders: Vec<Sender<ThreadOrder>>,
    reports: Receiver<Result<(), String>>,
}

impl Prepared {
    /// Lets the threads serve.
    pub fn release(self) -> Result<()> {
        self.order(ThreadOrder::Serve)
    }

    fn order(&self, order: ThreadOrder) -> Result<()> {
        let sent = self.orders.iter().try_for_each(|it| it.send(order).ok());
        sent.context("a thread has ended early")
    }

    /// Has every thread make a driver. Returns the cause if any thread could not.
    fn make_drivers(&self, kind: DriverKind) -> Result<Option<String>> {
        self.order(ThreadOrder::Prepare(kind))?;
        let reports = Vec::from_iter(self.reports.iter().take(self.orders.len()));
        Ok(reports.into_iter().find_map(Result::err))
    }

    /// Has the threads make the driver that `choice` asks for, and returns its name. Falls back
    /// from io_uring to epoll, unless io_uring was demanded.
    fn choose_driver(&self, choice: IoChoice) -> Result<&'static str> {
        if choice != IoChoice::Epoll {
            match self.make_drivers(DriverKind::Uring)? {
                None => return Ok("uring"),
                Some(cause) if choice == IoChoice::Uring => bail!("cannot use io_uring: {cause}"),
                Some(cause) => log::warn!("serving with epoll instead of io_uring: {cause}"),
            }
        }
        match self.make_drivers(DriverKind::Epoll)? {
            None => Ok("epoll"),
            Some(cause) => bail!("cannot use epoll: {cause}"),
        }
    }
}

/// Starts a thread for each loop, and returns once every thread has its driver. A loop calls
/// `on_shutdown` when it has ended because of a `shutdown` command.
pub fn prepare(
    config: &Config,
    cpus_by_loop: &[Vec<usize>],
    server: &mut Server,
    on_shutdown: fn(&Hub),
) -> Result<Prepared> {
    let (reporter, reports) = mpsc::channel();
    let mut prepared = Prepared {
        orders: Vec::new(),
        reports,
    };
    for number in 0..config.store.threads {
        let (sender, orders) = mpsc::channel();
        prepared.orders.push(sender);
        let launch = Launch {
            number,
            cpus: cpus_by_loop.get(number).cloned(),
            hub: Arc::clone(&server.hub),
            service: Arc::clone(&server.service),
            on_shutdown,
            orders,
            reports: reporter.clone(),
        };
        let thread = thread::Builder::new().name(format!("loop-{number}"));
        let thread = thread.spawn(abort_on_panic(|| launch.run()));
        (server.threads).push(thread.context("cannot start a thread")?);
    }
    let driver = prepared.choose_driver(config.network.io)?;
    server.service.runtime.set_driver(driver);
    Ok(prepared)
}

impl Launch {
    fn run(self) {
        if let Some(Err(error)) = self.cpus.as_deref().map(process::pin_thread) {
            log::warn!("{error:#}");
        }
        let mut driver = None;
        loop {
            match self.orders.recv() {
                Ok(ThreadOrder::Prepare(kind)) => {
                    let made = self.make_driver(kind).map(|it| driver = Some(it));
                    // If the send fails, the start has been abandoned, and the next `recv` ends the
                    // thread.
                    let _ = self.reports.send(made);
                }
                Ok(ThreadOrder::Serve) => break,
                Err(_) => return,
            }
        }
        let outcome = self.serve(driver.expect("a thread serves only with a driver"));
        outcome.expect("the loop has failed");
        if self.service.runtime.is_shutdown_requested() {
            (self.on_shutdown)(&self.hub);
        }
    }

    fn make_driver(&self, kind: DriverKind) -> Result<AnyDriver, String> {
        match kind {
            DriverKind::Uring => Uring::new(self.hub.threads()).map(AnyDriver::Uring),
            DriverKind::Epoll => {
                let readers = self.service.flash.as_ref().map(|it| it.reader_threads());
                let epoll = Epoll::new(&self.hub, self.number, readers);
                (epoll.map(AnyDriver::Epoll)).map_err(|error| format!("{error:#}"))
            }
        }
    }

    fn serve(&self, driver: AnyDriver) -> io::Result<()> {
        let (hub, service) = (Arc::clone(&self.hub), Arc::clone(&self.service));
        match driver {
            AnyDriver::Uring(ring) => EventLoop::new(hub, service, self.number).run(ring),
            AnyDriver::Epoll(epoll) => EventLoop::new(hub, service, self.number).run(epoll),
        }
    }
}
