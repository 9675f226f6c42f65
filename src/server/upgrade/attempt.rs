//! One upgrade as the old process's main thread goes through it, from the signal to the exit status.

use std::os::fd::AsFd;
use std::process::ExitCode;
use std::thread;

use anyhow::{Result, ensure};
use nix::sys::signal::kill;

use super::keeper::Keeper;
use super::possessions::Possessions;
use super::successor::{Estate, Successor};
use crate::config::Config;
use crate::server::Server;
use crate::server::process::{self, SignalRequest, Signals, is_readable};
use crate::sync::NO_PANIC;

/// What has come of an upgrade.
pub enum UpgradeOutcome {
    /// The server goes on as it was. The requests are those of the signals that have come meanwhile.
    Failed(Box<Server>, Vec<SignalRequest>),
    /// Another process has taken over, and this one is to exit with this status.
    HandedOver(ExitCode),
}

/// Starts the binary anew, and hands the server over to that process.
pub fn upgrade(config: &Config, server: Server, own: &mut Possessions) -> Result<UpgradeOutcome> {
    let mut requests = Vec::new();
    let (successor, keeper) = match prepare(config, &server, own, &mut requests) {
        Ok(prepared) => prepared,
        Err(error) => {
            log::error!("not upgrading, and serving on: {error:#}");
            return Ok(UpgradeOutcome::Failed(Box::new(server), requests));
        }
    };
    let pid = successor.pid();
    own.watcher.announce(pid);
    if let Some(pid_file) = own.pid_file.take() {
        pid_file.pass_to(pid);
    }
    // If the successor has died, the hand-over finds that out.
    let pass_on = |request: SignalRequest| _ = kill(pid, request.signal());
    requests.into_iter().for_each(pass_on);
    let handed_over = beside_signals(&own.signals, pass_on, || successor.hand_over(server));
    if let Err(error) = &handed_over {
        log::error!("the hand-over to process {pid} has failed: {error:#}");
    }
    Ok(UpgradeOutcome::HandedOver(match (keeper, handed_over) {
        (Some(keeper), _) => {
            process::return_free_memory();
            keeper.stand_in(pid, &own.signals)?
        }
        (None, Ok(())) => ExitCode::SUCCESS,
        (None, Err(_)) => ExitCode::FAILURE,
    }))
}

/// All that comes before the server halts. Returns a keeper too if this process is to stay.
fn prepare(
    config: &Config,
    server: &Server,
    own: &Possessions,
    requests: &mut Vec<SignalRequest>,
) -> Result<(Successor, Option<Keeper>)> {
    let (fill, files) = (server.service.fill(), server.service.persistence.status());
    ensure!(
        !fill.is_some_and(|it| it.is_active()),
        "the cache is still warming; send the signal again when `warming` is 0"
    );
    ensure!(
        !files.journal.is_some_and(|it| it.failing),
        "the journal cannot be written"
    );
    log::info!("upgrading to {}", own.program.path().display());
    let keeper = own.watcher.prepare()?;
    let estate = Estate {
        config,
        server,
        own,
        keeper: keeper.as_ref(),
    };
    Ok((Successor::start(estate, requests)?, keeper))
}

/// Runs `work` on another thread, while this thread gives the requests of signals to `handle`.
fn beside_signals(
    signals: &Signals,
    handle: impl Fn(SignalRequest),
    work: impl FnOnce() -> Result<()> + Send,
) -> Result<()> {
    let (finished, unfinished) = std::io::pipe()?;
    thread::scope(|scope| {
        let worker = thread::Builder::new().name("hand-over".to_owned());
        let worker = worker.spawn_scoped(scope, || {
            let outcome = work();
            drop(unfinished);
            outcome
        })?;
        while !is_readable(&finished) {
            let request = signals.wait(&[finished.as_fd()], None)?;
            request.into_iter().for_each(&handle);
        }
        worker.join().expect(NO_PANIC)
    })
}
