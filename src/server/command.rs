//! The `ringcached` command: parses the flags, takes the steps of a start in order, and then
//! handles signals until the server stops or is upgraded.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::check::{check, warn_of_port_beside_socket};
use super::probe::probe;
use super::process::{self, PidFile, SignalRequest, Signals};
use super::reload::reload;
use super::upgrade::{
    Inherited, Predecessor, ProcessMonitor, ProcessResources, Program, UpgradeOutcome, upgrade,
};
use super::{Bound, Server, activation, options, port_file};
use crate::config::{Config, Invocation, ProgramIdentity};
use crate::net::AddressOrigin;
use crate::{host, protocol};

/// How often a pending upgrade checks whether the previous upgrade has ended.
const UPGRADE_RETRY: Duration = Duration::from_millis(10);
/// The verbosity from which the table of size classes is printed.
const CLASS_TABLE_VERBOSITY: u8 = 2;

/// Runs the `ringcached` command with the arguments of the process. Not a stable API.
#[doc(hidden)]
pub fn run_command() -> ExitCode {
    let outcome = Predecessor::find().and_then(|predecessor| {
        let predecessor = predecessor.as_ref();
        run(predecessor).inspect_err(|error| predecessor.iter().for_each(|it| it.report(error)))
    });
    outcome.unwrap_or_else(|error| {
        eprintln!("ringcached: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(predecessor: Option<&Predecessor>) -> Result<ExitCode> {
    let mut args = std::env::args_os();
    let program = PathBuf::from(args.next().unwrap_or_default());
    let identity = if program.ends_with("memcached") {
        ProgramIdentity::Memcached(protocol::VERSION)
    } else {
        ProgramIdentity::Own
    };
    match Invocation::from_args(args, identity)? {
        Invocation::Print(text) => print(&text)?,
        Invocation::Check(config) => check(&config).and_then(|()| print(&config.report()))?,
        Invocation::Probe(target) => probe(target)?,
        Invocation::Serve(mut config) => {
            let started = start(&mut config, predecessor);
            let outcome = started.and_then(|(server, own)| obey_signals(&config, server, own));
            // A daemon's standard error may be gone by now.
            if let (Err(error), Some(_)) = (&outcome, &config.process.log_file) {
                log::error!("{error:#}");
            }
            return outcome;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Sets up the process and starts the server, and returns once the server answers. With a
/// `predecessor`, the ports, the open files and the cache are taken over from that process.
fn start(
    config: &mut Config,
    predecessor: Option<&Predecessor>,
) -> Result<(Server, ProcessResources)> {
    let program = Program::current();
    let mut inherited = match predecessor {
        Some(predecessor) => {
            // Open the page map first, because `greet` may make this process's files in /proc
            // unreadable.
            host::open_page_map();
            predecessor.greet(config)?
        }
        None => Inherited {
            ports: activation::take_ports()?,
            monitor: ProcessMonitor::of_first_process(config),
            log_file: None,
            pid_file: None,
            cache: None,
        },
    };
    activation::apply(config, &inherited.ports)?;
    let log_file = process::start_logging(config, inherited.log_file)?;
    process::abort_on_panic();
    (config.warnings.iter()).for_each(|warning| log::warn!("{warning}"));
    if (inherited.ports.iter()).all(|port| port.origin() != AddressOrigin::Supervisor) {
        warn_of_port_beside_socket(config);
    }
    options::check_memory(config)?;
    process::raise_limits(config)?;
    process::return_large_buffers_at_once();
    let bound = Bound::new(config, &mut inherited.ports)?;

    let daemon = match (config.process.daemon, predecessor) {
        (false, _) => None,
        (true, None) => Some(process::daemonize(config)?),
        (true, Some(_)) => process::leave_directory(config).map(|()| None)?,
    };
    let pid_path = config.process.pid_file.as_deref();
    let mut pid_file = pid_path.and_then(|path| or_warn(PidFile::open(path, inherited.pid_file)));
    if config.memory.lock_memory {
        process::lock_memory(config)?;
    }
    process::switch_user(config, &bound.hub.listeners().own_files())?;
    let signals = Signals::block()?;
    if predecessor.is_some() {
        process::grow_descriptor_table(config);
    }
    inherited.monitor.follow_keeper(config)?;
    // The `shutdown` command stops the server by sending it SIGTERM. That cannot fail, since a
    // process may always signal itself.
    let on_shutdown = |_: &_| _ = kill(Pid::this(), Signal::SIGTERM);
    let server = bound.serve(config, on_shutdown, inherited.cache)?;
    // Close the inherited ports that the new settings do not name, and remove their socket files.
    (inherited.ports.into_iter()).for_each(|mut port| port.set_owns_file(true));
    or_warn(pid_file.iter_mut().try_for_each(PidFile::write));
    or_warn(port_file::write(server.hub.endpoints()));
    announce(config, &server);
    daemon.map(process::Daemon::ready).transpose()?;
    process::notify_ready();
    let own = ProcessResources {
        program,
        monitor: inherited.monitor,
        signals,
        log_file,
        pid_file,
    };
    Ok((server, own))
}

/// Turns an error into a warning. It is used for the pid file and the port file, which only inform
/// other programs. memcached also serves if it cannot write them.
fn or_warn<T>(outcome: Result<T>) -> Option<T> {
    outcome.inspect_err(|error| log::warn!("{error:#}")).ok()
}

/// Handles signals until the server has stopped or has been handed to another process, and returns
/// the exit status. An upgrade is put off while this process is still taking over from its own
/// predecessor.
fn obey_signals(
    config: &Config,
    mut server: Server,
    mut own: ProcessResources,
) -> Result<ExitCode> {
    let (mut requests, mut is_upgrade_due) = (Vec::new(), false);
    loop {
        for request in requests.drain(..) {
            match request {
                SignalRequest::Reload => reload(config, &server, own.log_file.as_ref()),
                SignalRequest::Upgrade => is_upgrade_due = true,
                SignalRequest::Stop(signal) => {
                    log::info!("stopping on {signal}");
                    process::notify_stopping();
                    return server.stop().map(|()| ExitCode::SUCCESS);
                }
            }
        }
        if is_upgrade_due && !server.background.is_taking_over() {
            is_upgrade_due = false;
            (server, requests) = match upgrade(config, server, &mut own)? {
                UpgradeOutcome::Failed(server, requests) => (*server, requests),
                UpgradeOutcome::HandedOver(status) => return Ok(status),
            };
        } else {
            requests.extend(
                own.signals
                    .wait(&[], is_upgrade_due.then_some(UPGRADE_RETRY))?,
            );
        }
    }
}

fn announce(config: &Config, server: &Server) {
    if config.process.verbosity >= CLASS_TABLE_VERBOSITY {
        let mut classes = server.service.store.report(server.hub.clock.now()).classes;
        let large = classes.pop();
        for class in classes {
            let (id, size, count) = (class.id, class.chunk_bytes, class.chunks_per_page);
            eprintln!("slab class {id:3}: chunk size {size:9} perslab {count:7}");
        }
        if let Some(class) = large {
            let (id, size) = (class.id, class.chunk_bytes);
            eprintln!("larger items take {size}-byte blocks, in class {id}");
        }
    }
    let places: Vec<_> = server
        .hub
        .endpoints()
        .iter()
        .map(|e| e.transport.to_string())
        .collect();
    let loopback_only = config.network.default_listen && !config.network.listeners.is_empty();
    log::info!(
        "ringcached {} listening on {} with {} MB, {} threads and {}{}",
        env!("CARGO_PKG_VERSION"),
        places.join(" "),
        config.store.memory_bytes >> 20,
        config.store.threads,
        server.service.runtime.driver().unwrap_or_default(),
        if loopback_only {
            "; loopback only, add -l 0.0.0.0 to serve other hosts"
        } else {
            ""
        },
    );
}
