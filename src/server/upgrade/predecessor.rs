//! The new process's side of an upgrade: it prepares with the predecessor's sockets, and then takes over.

use std::ffi::OsStr;
use std::fs::File;
use std::io::stdin;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::prctl::set_dumpable;
use nix::unistd::dup2_stdin;

use super::program::HANDOVER_VARIABLE;
use super::storage;
use super::watcher::ProcessMonitor;
use crate::clock::Clock;
use crate::command::Service;
use crate::config::Config;
use crate::fill::{FillEnd, Intake};
use crate::handover::{
    CacheState, Channel, ClientHandover, Hello, Message, OpenFile, OpenPort, Parcel, Receiver,
    UpgradeStep, reach,
};
use crate::net::{Hub, Port, Transport};
use crate::replication::{History, Replication};

/// The old process, as the new one sees it before the offer.
pub struct Predecessor(Arc<Channel>);

/// What the process takes from its predecessor or its supervisor, in place of opening it.
pub struct Inherited {
    pub ports: Vec<Port>,
    pub watcher: ProcessMonitor,
    pub log_file: Option<File>,
    pub pid_file: Option<File>,
    pub cache: Option<Inheritance>,
}

impl Predecessor {
    /// `None` unless an upgrade has started this process.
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

    /// Tells the predecessor why this process gives up, since this one may have no log yet.
    pub fn report(&self, error: &anyhow::Error) {
        // If the predecessor has gone or has stopped listening, the error is still printed here.
        let _ = self.0.send(&Message::Failed(format!("{error:#}")));
    }

    /// Asks for the sockets and the open files. The predecessor goes on serving.
    pub fn greet(&self, config: &Config) -> Result<Inherited> {
        self.0.send(&Message::Hello(Hello::own()))?;
        let (Message::Offer(offer), mut parcel) = self.0.receive()? else {
            bail!("the old process has not made an offer");
        };
        reach(UpgradeStep::Offered);
        // Starting a binary has undone what `-u` did to protect the process's memory.
        set_dumpable(offer.is_dumpable || config.process.core_dumps)?;
        storage::ensure_unchanged(config, &offer.storage)?;
        let ports = offer.ports.iter().map(|port| take_port(port, &mut parcel));
        let ports = ports.collect::<Result<Vec<_>>>()?;
        let keeper = offer.keeper.map(|slot| parcel.take(slot)).transpose()?;
        Ok(Inherited {
            watcher: ProcessMonitor::inherit(offer.supervision, keeper),
            log_file: take_file(offer.log_file, &config.process.log_file, &mut parcel)?,
            pid_file: take_file(offer.pid_file, &config.process.pid_file, &mut parcel)?,
            cache: Some(Inheritance {
                control: Arc::clone(&self.0),
                items: parcel.take(offer.item_channel)?,
                offered: ports.iter().map(|it| it.transport().clone()).collect(),
                state: None,
            }),
            ports,
        })
    }
}

fn take_port(port: &OpenPort, parcel: &mut Parcel) -> Result<Port> {
    let sockets = port.sockets.iter().map(|&slot| parcel.take(slot));
    Port::inherit(sockets.collect::<Result<_>>()?, port.origin)
}

/// The offered file, if the settings still name it.
fn take_file(
    offered: Option<OpenFile>,
    wanted: &Option<PathBuf>,
    parcel: &mut Parcel,
) -> Result<Option<File>> {
    let is_wanted =
        |it: &OpenFile| wanted.as_deref() == Some(Path::new(OsStr::from_bytes(&it.path)));
    offered
        .filter(is_wanted)
        .map(|it| parcel.take(it.file))
        .transpose()
}

/// The cache and the connections of the predecessor, which this process is about to take over.
pub struct Inheritance {
    control: Arc<Channel>,
    items: Channel,
    /// The addresses of the offered ports, to which the connections refer.
    offered: Vec<Transport>,
    state: Option<CacheState>,
}

impl Inheritance {
    /// Has the predecessor halt and give up its files, unless it has done so already. There is no way
    /// back from here and clients wait, so whatever can fail or take long must come before.
    pub fn claim(&mut self, replication: &Replication) -> Result<CacheState> {
        if let Some(state) = self.state {
            return Ok(state);
        }
        reach(UpgradeStep::Prepared);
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

    /// Takes the items whose values are on flash, before any request is served.
    pub fn take_stubs(&self, service: &Service, clock: Clock) -> Result<()> {
        Receiver::new(&self.items, intake(service, clock))?.take_stubs()
    }

    /// Takes all other items while the server serves, and then ends the fill.
    pub fn take_items(&self, service: &Service, clock: Clock) {
        let intake = intake(service, clock);
        let taken = Receiver::new(&self.items, intake).and_then(|it| it.take_items());
        self.items.close();
        if let Err(error) = &taken {
            if service.persistence.status().journal.is_some() {
                // No request has been answered without its item, and the files are complete.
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

    /// Passes the predecessor's connections to the loops as they come.
    pub fn take_connections(&self, hub: &Hub) {
        let mut count = 0;
        let outcome = loop {
            match self.control.receive() {
                Ok((Message::Client(client), parcel)) => {
                    count += usize::from(self.welcome(client, parcel, hub))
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

    /// Returns false for a connection that the new settings do not allow, which is closed.
    fn welcome(&self, client: ClientHandover, mut parcel: Parcel, hub: &Hub) -> bool {
        let transport = self.offered.get(client.port as usize);
        let endpoint = hub.endpoints().iter().position(|it| {
            Some(&it.transport) == transport && (it.tls.is_none() || client.dialogue.is_none())
        });
        let Some((endpoint, socket)) = endpoint.zip(parcel.take(client.socket).ok()) else {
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
