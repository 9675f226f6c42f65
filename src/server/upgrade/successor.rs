//! The old process's side of an upgrade.
//!
//! `Successor::start` starts the new process and waits until it is ready. The server keeps serving
//! during that phase, and a failure only ends the new process. `Successor::hand_over` then halts
//! the server for good, and sends the state of the cache, the connections and the items.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Child;
use std::sync::mpsc::Receiver;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::prctl::get_dumpable;
use nix::unistd::Pid;

use super::keeper::Keeper;
use super::resources::ProcessResources;
use super::storage;
use crate::config::Config;
use crate::handover::{
    self, Attachments, BacklogChunk, CacheState, Channel, ClientHandover, Dialogue, Hello, Message,
    Offer, OpenFile, OpenPort, UpgradeStep, give_items, reach,
};
use crate::net::{Migrant, Port};
use crate::persist::frame::FormatVersion;
use crate::replication::Replication;
use crate::server::Server;
use crate::server::process::{LogFile, SignalRequest, Signals, is_readable};

/// How long the successor may take to become ready, or to take a message, before it counts as hung.
const PATIENCE: Duration = Duration::from_secs(30);
/// The most bytes of the replication backlog in one message.
const BACKLOG_PART_BYTES: usize = 1 << 20;

/// The old process's handle to the new process: the child, and the two channels to it.
pub struct Successor {
    child: Child,
    control: Channel,
    items: Channel,
    /// The offset in the replication stream up to which the backlog has been sent.
    backlog_offset: u64,
}

/// Everything that the old process needs to make its offer: its settings, its running server and
/// its process-wide state.
#[derive(Clone, Copy)]
pub struct HandoverAssets<'a> {
    pub config: &'a Config,
    pub server: &'a Server,
    pub own: &'a ProcessResources,
    /// Set if this process is to stay as the keeper.
    pub keeper: Option<&'a Keeper>,
}

impl Successor {
    /// Starts the new process, and returns once that process is ready. The server keeps serving
    /// meanwhile, and a failure leaves the server unchanged.
    ///
    /// The requests of signals that arrive during the wait are added to `requests`. A signal to
    /// stop also ends the attempt.
    pub fn start(assets: HandoverAssets, requests: &mut Vec<SignalRequest>) -> Result<Self> {
        let (control, their_control) = Channel::pair()?;
        let (items, their_items) = Channel::pair()?;
        control.set_patience(Some(PATIENCE))?;
        let mut successor = Self {
            child: assets.own.program.start_successor(their_control)?,
            control,
            items,
            backlog_offset: 0,
        };
        reach(UpgradeStep::Spawned);
        match successor.negotiate(assets, their_items, requests) {
            Ok(()) => Ok(successor),
            Err(error) => Err(successor.abandon(error)),
        }
    }

    /// Returns the id of the new process.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Answers the successor's `Hello` with an `Offer`, and waits for its `Ready`.
    fn negotiate(
        &mut self,
        assets: HandoverAssets,
        their_items: OwnedFd,
        requests: &mut Vec<SignalRequest>,
    ) -> Result<()> {
        let (signals, deadline) = (&assets.own.signals, Instant::now() + PATIENCE);
        let Message::Hello(hello) = self.next_message(signals, requests, deadline)? else {
            bail!("the new process has not begun with a greeting");
        };
        self.send_offer(&hello, their_items, assets)?;
        let Message::Ready(()) = self.next_message(signals, requests, deadline)? else {
            bail!("the new process has sent an unexpected message");
        };
        // Sync the journal and send the backlog while the server still serves. The pause repeats
        // both steps, but then only has to cover what has changed since.
        assets.server.service.persistence.sync();
        self.send_backlog(&assets.server.service.replication)
    }

    /// Waits until `deadline` for the successor's next message, and collects signals meanwhile.
    /// Turns a `Failed` message into an error.
    fn next_message(
        &self,
        signals: &Signals,
        requests: &mut Vec<SignalRequest>,
        deadline: Instant,
    ) -> Result<Message> {
        while !is_readable(&self.control) {
            let left = deadline.checked_duration_since(Instant::now());
            let left = left.with_context(|| {
                format!(
                    "the new process is not ready after {} s",
                    PATIENCE.as_secs()
                )
            })?;
            requests.extend(signals.wait(&[self.control.as_fd()], Some(left))?);
            ensure!(
                !matches!(requests.last(), Some(SignalRequest::Stop(_))),
                "the server is stopping"
            );
        }
        match self.control.receive()? {
            (Message::Failed(reason), _) => bail!("the new process cannot start: {reason}"),
            (message, _) => Ok(message),
        }
    }

    /// Kills the new process, which would otherwise keep waiting with the listening sockets open.
    /// Returns `error`, with the process's exit status added if the process had ended by itself.
    fn abandon(&mut self, error: anyhow::Error) -> anyhow::Error {
        // The process may have ended already.
        let _ = self.child.kill();
        match self.child.wait() {
            Ok(status) if status.signal() != Some(libc::SIGKILL) => anyhow!("{error:#} ({status})"),
            Ok(_) | Err(_) => error,
        }
    }

    /// Checks that the successor is this process's own child and can read what it will be sent.
    /// Then sends the `Offer` with its descriptors.
    fn send_offer(
        &self,
        hello: &Hello,
        their_items: OwnedFd,
        assets: HandoverAssets,
    ) -> Result<()> {
        let HandoverAssets { server, own, .. } = assets;
        ensure!(
            hello.pid == u64::from(self.child.id()),
            "the new process is not the server's own child: a wrapper script must use exec"
        );
        let version = hello.common_version().with_context(|| {
            format!(
                "the new binary speaks versions {} to {} of the hand-over, and this one speaks version {}",
                hello.oldest_version, hello.newest_version, handover::VERSION
            )
        })?;
        ensure!(
            hello.record_version >= FormatVersion::Four as u64
                || !server.service.store.dictionaries().is_in_use(),
            "the new binary cannot read compressed values: upgrade to this binary without --compress first"
        );
        let listeners = server.hub.listeners();
        let log_file = own.log_file.as_ref().map(LogFile::share).transpose()?;
        let (supervision, keeper) = own.monitor.offer(assets.keeper);
        let mut attached = Attachments::default();
        let ports = listeners.ports().iter().chain(&server.metrics_port);
        let offer = Offer {
            version,
            item_channel: attached.add(&their_items),
            ports: ports.map(|port| attach_port(port, &mut attached)).collect(),
            storage: storage::settings(assets.config),
            supervision,
            keeper: keeper.map(|socket| attached.add(socket)),
            log_file: (log_file.as_ref())
                .map(|(path, file)| attach_file((path, file), &mut attached)),
            pid_file: (own.pid_file.as_ref()).map(|it| attach_file(it.share(), &mut attached)),
            is_dumpable: get_dumpable()?,
        };
        self.control.send_with(&Message::Offer(offer), &attached)
    }

    /// Sends the part of the replication backlog that the successor lacks, up to the backlog's
    /// current end.
    fn send_backlog(&mut self, replication: &Replication) -> Result<()> {
        let head = replication.with_backlog(|it| it.head()).unwrap_or(0);
        while self.backlog_offset < head
            && let Some((offset, bytes)) =
                replication.with_backlog(|it| it.export(self.backlog_offset, BACKLOG_PART_BYTES))
        {
            self.backlog_offset = offset + bytes.len() as u64;
            let bytes = bytes.into();
            self.control
                .send(&Message::Backlog(BacklogChunk { offset, bytes }))?;
        }
        Ok(())
    }

    /// Halts the server for good, and hands it over. This thread sends the connections while a
    /// second thread sends the items. Returns once the successor has all items, or has stopped
    /// asking for them.
    pub fn hand_over(mut self, mut server: Server) -> Result<()> {
        let migrants = self.pause(&mut server)?;
        server.metrics.iter().for_each(|metrics| metrics.stop());
        let (service, clock) = (&server.service, server.hub.clock);
        let give = || {
            service.replication.with_backlog(|it| it.release());
            match give_items(&self.items, &service.store, clock) {
                Ok(()) => reach(UpgradeStep::Drained),
                // The hand-over has not failed: the successor also stops asking for items after a
                // `flush_all`, or when it is stopped.
                Err(error) => log::info!("the remaining items are dropped: {error:#}"),
            }
        };
        thread::scope(|scope| {
            let thread = thread::Builder::new().name("give-items".to_owned());
            thread.spawn_scoped(scope, give)?;
            // Wait without a limit, because a successor with a flash tier reads no connection until
            // it has fetched all stubs.
            self.control.set_patience(None)?;
            (migrants.iter()).try_for_each(|it| self.send_client(it, &server))?;
            self.control.send(&Message::End(()))?;
            reach(UpgradeStep::Moved);
            anyhow::Ok(())
        })?;
        server.stop()
    }

    /// Halts the loops, releases the files, and sends the rest of the backlog and the state of the
    /// cache. Returns the channel on which the loops deliver their connections. From this call on,
    /// each client waits until the successor has its connection.
    fn pause(&mut self, server: &mut Server) -> Result<Receiver<Migrant>> {
        let service = &server.service;
        server.hub.listeners().set_owns_files(false);
        let migrants = server.hub.hand_over();
        reach(UpgradeStep::Halted);
        let state = CacheState {
            cache: server.background.retire(service)?,
            replication: service.replication.position(),
        };
        reach(UpgradeStep::Released);
        self.send_backlog(&service.replication)?;
        (self.control).send(&Message::History(service.replication.history()))?;
        self.control.send(&Message::State(state))?;
        log::info!("process {} takes over", self.pid());
        Ok(migrants)
    }

    fn send_client(&self, Migrant { peer, suspended }: Migrant, server: &Server) -> Result<()> {
        let mut attached = Attachments::default();
        let client = ClientHandover {
            socket: attached.add(&peer.socket),
            port: peer.endpoint as u64,
            dialogue: suspended.map(|it| Dialogue::of(it, server.hub.clock.now())),
        };
        self.control.send_with(&Message::Client(client), &attached)
    }
}

fn attach_port<'a>(port: &'a Port, attached: &mut Attachments<'a>) -> OpenPort {
    OpenPort {
        origin: port.origin(),
        sockets: port.sockets().iter().map(|it| attached.add(it)).collect(),
    }
}

fn attach_file<'a>((path, file): (&Path, &'a File), attached: &mut Attachments<'a>) -> OpenFile {
    OpenFile {
        path: path.as_os_str().as_bytes().into(),
        file: attached.add(file),
    }
}
