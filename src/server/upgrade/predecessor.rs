//! The new process's side of an upgrade.
//!
//! The new process finds the control channel on its standard input (`Predecessor::find`), and gets
//! the listening sockets from the old process (`Predecessor::greet`). When it has prepared all that
//! it can, it makes the old process halt (`Inheritance::claim`). It then takes the connections and
//! the items on two background threads, while it already serves.

use std::ffi::OsStr;
use std::fs::File;
use std::io::stdin;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::prctl::set_dumpable;
use nix::unistd::dup2_stdin;

use super::monitor::ProcessMonitor;
use super::program::HANDOVER_VARIABLE;
use super::storage;
use crate::clock::Clock;
use crate::command::Service;
use crate::config::Config;
use crate::fill::{FillEnd, Intake};
use crate::handover::{
    CacheState, Channel, ClientHandover, Hello, Message, OpenFile, OpenPort, ReceivedDescriptors,
    Receiver, UpgradeStep, reach,
};
use crate::net::{Hub, Port, Transport};
use crate::replication::{History, Replication};

/// The new process's end of the control channel to the old process.
pub struct Predecessor(Arc<Channel>);

/// The ports and files that this process gets from its predecessor or its supervisor, and so does
/// not have to open itself.
pub struct Inherited {
    pub ports: Vec<Port>,
    pub monitor: ProcessMonitor,
    pub log_file: Option<File>,
    pub pid_file: Option<File>,
    /// The predecessor's cache and connections. `None` unless an upgrade has started this process.
    pub cache: Option<Inheritance>,
}

impl Predecessor {
    /// Takes the control channel from standard input, and puts `/dev/null` in its place. Returns
    /// `None` if this process was not started by an upgrade.
    pub fn find() -> Result<Option<Self>> {
        if std::env::var_os(HANDOVER_VARIABLE).is_none() {
            return Ok(None);
        }
        let input = File::from(stdin().as_fd().try_clone_to_owned()?);
        ensure!(
            input.metadata()?.file_type().is_socket(),
            "{HANDOVER_VARIABLE} is set, but no server has started this process: send SIGUSR2 to upgrade"
        );
        dup2_stdin(File::open("/dev/null").context("cannot open /dev/null")?)?;
        let control = Channel::from(std::os::fd::OwnedFd::from(input));
        Ok(Some(Self(Arc::new(control))))
    }

    /// Tells the predecessor why this process cannot start. The predecessor logs the reason,
    /// because this process may have no log yet.
    pub fn report(&self, error: &anyhow::Error) {
        // If the predecessor has gone or has stopped listening, the error is still printed here.
        let _ = self.0.send(&Message::Failed(format!("{error:#}")));
    }

    /// Sends `Hello`, and takes the listening sockets and the open files from the predecessor's
    /// `Offer`. The predecessor goes on serving. Fails if a setting that says where the cache is
    /// kept has changed.
    pub fn greet(&self, config: &Config) -> Result<Inherited> {
        self.0.send(&Message::Hello(Hello::own()))?;
        let (Message::Offer(offer), mut descriptors) = self.0.receive()? else {
            bail!("the old process has not made an offer");
        };
        reach(UpgradeStep::Offered);
        // The change of user for `-u` made the first process's memory unreadable to other
        // processes. `execve` has undone that protection, so restore it.
        set_dumpable(offer.is_dumpable || config.process.core_dumps)?;
        storage::ensure_unchanged(config, &offer.storage)?;
        let ports = offer
            .ports
            .iter()
            .map(|port| take_port(port, &mut descriptors));
        let ports = ports.collect::<Result<Vec<_>>>()?;
        let keeper = offer
            .keeper
            .map(|slot| descriptors.take(slot))
            .transpose()?;
        Ok(Inherited {
            monitor: ProcessMonitor::inherit(offer.supervision, keeper),
            log_file: take_file(offer.log_file, &config.process.log_file, &mut descriptors)?,
            pid_file: take_file(offer.pid_file, &config.process.pid_file, &mut descriptors)?,
            cache: Some(Inheritance {
                control: Arc::clone(&self.0),
                items: descriptors.take(offer.item_channel)?,
                offered: ports.iter().map(|it| it.transport().clone()).collect(),
                state: None,
                claimed_at: None,
            }),
            ports,
        })
    }
}

fn take_port(port: &OpenPort, descriptors: &mut ReceivedDescriptors) -> Result<Port> {
    let sockets = port.sockets.iter().map(|&slot| descriptors.take(slot));
    Port::inherit(sockets.collect::<Result<_>>()?, port.origin)
}

/// Returns the offered file if the new settings still name its path.
fn take_file(
    offered: Option<OpenFile>,
    wanted: &Option<PathBuf>,
    descriptors: &mut ReceivedDescriptors,
) -> Result<Option<File>> {
    let is_wanted =
        |it: &OpenFile| wanted.as_deref() == Some(Path::new(OsStr::from_bytes(&it.path)));
    offered
        .filter(is_wanted)
        .map(|it| descriptors.take(it.file))
        .transpose()
}

/// The cache and the connections of the predecessor, which this process is about to take over.
pub struct Inheritance {
    control: Arc<Channel>,
    items: Channel,
    /// The addresses of the offered ports, in the order of the offer. A connection names its port
    /// by an index into this list.
    offered: Vec<Transport>,
    /// The state that the predecessor sent when it halted. `None` until the cache is claimed.
    state: Option<CacheState>,
    /// When the predecessor was told to halt. Clients have been waiting since then.
    claimed_at: Option<Instant>,
}

impl Inheritance {
    /// Sends `Ready`, which makes the predecessor halt and release its files. Then receives the
    /// replication backlog and history, and returns the state of the cache. A second call only
    /// returns the same state again.
    ///
    /// There is no way back after this call, and clients wait from here on. So whatever can fail or
    /// take long must be done before.
    pub fn claim(&mut self, replication: &Replication) -> Result<CacheState> {
        if let Some(state) = self.state {
            return Ok(state);
        }
        reach(UpgradeStep::Prepared);
        self.claimed_at = Some(Instant::now());
        self.control.send(&Message::Ready(()))?;
        let mut history = History::default();
        loop {
            match self
                .control
                .receive()
                .context("the old process has not handed over")?
                .0
            {
                Message::Backlog(part) => {
                    replication.with_backlog(|backlog| backlog.import(part.offset, &part.bytes));
                }
                Message::History(sent) => history = sent,
                Message::State(state) => {
                    reach(UpgradeStep::Inherited);
                    replication.restore(state.replication, history);
                    return Ok(*self.state.insert(state));
                }
                _ => bail!("the old process has sent an unexpected message"),
            }
        }
    }

    /// Returns when [`Self::claim`] made the clients begin to wait, or `None` before that call.
    pub fn claimed_at(&self) -> Option<Instant> {
        self.claimed_at
    }

    /// Fetches the stubs of the values that are on flash. Call it before any request is served.
    pub fn take_stubs(&self, service: &Service, clock: Clock) -> Result<()> {
        Receiver::new(&self.items, intake(service, clock))?.take_stubs()
    }

    /// Fetches all remaining items while the server serves, and then ends the fill.
    ///
    /// If the predecessor dies or hangs, the items that have not arrived are lost. With a journal
    /// this process exits instead, so that the next start loads them from the files.
    pub fn take_items(&self, service: &Service, clock: Clock) {
        let intake = intake(service, clock);
        let taken = Receiver::new(&self.items, intake).and_then(|it| it.take_items());
        self.items.close();
        if let Err(error) = &taken {
            if service.persistence.status().journal.is_some() {
                // Exiting loses nothing: no request has been answered without its item, and the
                // snapshot and the journal are complete.
                log::error!(
                    "stopping, so that the next start loads every item from the journal: {error:#}"
                );
                std::process::exit(1);
            }
            log::error!("the items that have not been handed over are lost: {error:#}");
            service.replication.note_lost_items();
        }
        intake
            .fill()
            .end(taken.map_or(FillEnd::Stopped, |()| FillEnd::Complete));
    }

    /// Receives the predecessor's connections until `End`, and passes each to a loop as it arrives.
    pub fn take_connections(&self, hub: &Hub) {
        let mut count = 0;
        let outcome = loop {
            match self.control.receive() {
                Ok((Message::Client(client), descriptors)) => {
                    count += usize::from(self.welcome(client, descriptors, hub))
                }
                Ok((Message::End(()), _)) => break Ok(()),
                Ok(_) => {
                    break Err(anyhow::anyhow!(
                        "the old process has sent an unexpected message"
                    ));
                }
                Err(error) => break Err(error),
            }
        };
        match outcome {
            Ok(()) => log::info!("took over {count} connections"),
            Err(error) => log::error!("took over only {count} connections: {error:#}"),
        }
    }

    /// Passes one connection to a loop. Returns false, and closes the connection, if the new
    /// settings no longer serve its address, or if they require TLS there and the connection is
    /// already in plain use.
    fn welcome(
        &self,
        client: ClientHandover,
        mut descriptors: ReceivedDescriptors,
        hub: &Hub,
    ) -> bool {
        let transport = self.offered.get(client.port as usize);
        let endpoint = hub.endpoints().iter().position(|it| {
            Some(&it.transport) == transport && (it.tls.is_none() || client.dialogue.is_none())
        });
        let Some((endpoint, socket)) = endpoint.zip(descriptors.take(client.socket).ok()) else {
            return false;
        };
        let suspended = client.dialogue.map(|it| it.into_suspended(hub.clock.now()));
        hub.welcome(socket, endpoint, suspended);
        true
    }
}

fn intake(service: &Service, clock: Clock) -> Intake<'_> {
    let fill = service.fill().expect("the fill has begun");
    Intake::new(fill, &service.store, service.persistence.log(), clock)
}
