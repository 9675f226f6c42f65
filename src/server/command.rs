//! The `ringcached` command: the order of a start, from the flags to the last log line.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::check::check;
use super::probe::probe;
use super::process::{self, PidFile, Request, Signals};
use super::reload::reload;
use super::{Bound, Server, activation, options, port_file};
use crate::config::{Config, Identity, Invocation};
use crate::protocol;

/// The verbosity from which the table of size classes is printed.
const CLASS_TABLE_VERBOSITY: u8 = 2;

/// Runs the `ringcached` command with the arguments of the process. Not a stable API.
#[doc(hidden)]
pub fn run_command() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ringcached: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    let mut args = std::env::args_os();
    let program = PathBuf::from(args.next().unwrap_or_default());
    let identity = if program.ends_with("memcached") {
        Identity::Memcached(protocol::VERSION)
    } else {
        Identity::Own
    };
    match Invocation::from_args(args, identity)? {
        Invocation::Print(text) => print(&text),
        Invocation::Check(config) => check(&config).and_then(|()| print(&config.report())),
        Invocation::Probe(target) => probe(target),
        Invocation::Serve(mut config) => serve(&mut config).inspect_err(|error| {
            // A daemon's standard error may be gone by now.
            if config.process.log_file.is_some() {
                log::error!("{error:#}");
            }
        }),
    }
}

fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

fn serve(config: &mut Config) -> Result<()> {
    let mut ports = activation::take_ports()?;
    activation::apply(config, &ports)?;
    let log_file = process::start_logging(config)?;
    process::abort_on_panic();
    config
        .warnings
        .iter()
        .for_each(|warning| log::warn!("{warning}"));
    options::check_memory(config)?;
    process::raise_limits(config)?;
    process::return_large_buffers_at_once();
    let bound = Bound::new(config, &mut ports)?;

    let daemon = config
        .process
        .daemon
        .then(|| process::daemonize(config))
        .transpose()?;
    let mut pid_file = config
        .process
        .pid_file
        .as_deref()
        .map(PidFile::open)
        .transpose()?;
    if config.memory.lock_memory {
        process::lock_memory(config)?;
    }
    process::switch_user(config, &bound.hub.listeners().own_files())?;
    let signals = Signals::block()?;
    // `shutdown` takes the same way out as a signal. A process may always signal itself.
    let server = bound.serve(config, |_| _ = kill(Pid::this(), Signal::SIGTERM))?;
    pid_file.as_mut().map(PidFile::write).transpose()?;
    port_file::write(server.hub.endpoints())?;
    announce(config, &server);
    daemon.map(process::Daemon::ready).transpose()?;
    process::notify_ready();

    let signal = loop {
        match signals.wait()? {
            Request::Reload => reload(config, &server, log_file.as_ref()),
            Request::Stop { signal } => break signal,
        }
    };
    log::info!("stopping on {signal}");
    process::notify_stopping();
    server.stop()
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
