//! Runs one upgrade on the old process's main thread, from the signal to the exit status.

use std::os::fd::AsFd;
use std::process::ExitCode;
use std::thread;

use anyhow::{Result, ensure};
use nix::sys::signal::kill;

use super::keeper::Keeper;
use super::resources::ProcessResources;
use super::successor::{HandoverAssets, Successor};
use crate::config::Config;
use crate::server::Server;
use crate::server::process::{self, SignalRequest, Signals, is_readable};
use crate::sync::NO_PANIC;

/// The result of an attempt to upgrade.
pub enum UpgradeOutcome {
    /// The attempt failed before the server halted, so the server goes on as before. The list holds
    /// the requests of the signals that arrived during the attempt, which the caller must handle.
    Failed(Box<Server>, Vec<SignalRequest>),
    /// The server has halted for good, and this process must exit with this status.
    HandedOver(ExitCode),
}

/// Starts a new process from the binary, and hands the server over to that process.
///
/// Once the new process is ready, the supervisor and the pid file are given its id, and signals are
/// forwarded to it. If this process stays as the keeper, the call returns only when the last server
/// has exited.
pub fn upgrade(
    config: &Config,
    server: Server,
    own: &mut ProcessResources,
) -> Result<UpgradeOutcome> {
    let mut requests = Vec::new();
    let (successor, keeper) = match prepare(config, &server, own, &mut requests) {
        Ok(prepared) => prepared,
        Err(error) => {
            log::error!("not upgrading, and serving on: {error:#}");
            return Ok(UpgradeOutcome::Failed(Box::new(server), requests));
        }
    };
    let pid = successor.pid();
    own.monitor.announce(pid);
    if let Some(pid_file) = own.pid_file.take() {
        pid_file.pass_to(pid);
    }
    let mut serving = pid;
    let mut pass_on = |request: SignalRequest| {
        // The successor may have been upgraded in turn while this process is still cleaning up.
        keeper.iter().for_each(|it| it.update(&mut serving));
        // An error is ignored, because the hand-over itself fails if the successor has died.
        let _ = kill(serving, request.signal());
    };
    requests.into_iter().for_each(&mut pass_on);
    let handed_over = beside_signals(&own.signals, pass_on, || successor.hand_over(server));
    if let Err(error) = &handed_over {
        log::error!("the hand-over to process {pid} has failed: {error:#}");
    }
    Ok(UpgradeOutcome::HandedOver(match (keeper, handed_over) {
        (Some(keeper), _) => {
            process::return_free_memory();
            keeper.stand_in(serving, &own.signals)?
        }
        (None, Ok(())) => ExitCode::SUCCESS,
        (None, Err(_)) => ExitCode::FAILURE,
    }))
}

/// Starts the successor and waits until it is ready, while the server goes on serving. Also returns
/// a `Keeper` if this process must stay after the hand-over.
fn prepare(
    config: &Config,
    server: &Server,
    own: &ProcessResources,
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
    let keeper = own.monitor.prepare()?;
    let assets = HandoverAssets {
        config,
        server,
        own,
        keeper: keeper.as_ref(),
    };
    Ok((Successor::start(assets, requests)?, keeper))
}

/// Runs `work` on another thread. Until `work` ends, this thread waits for signals and passes their
/// requests to `handle`.
fn beside_signals(
    signals: &Signals,
    mut handle: impl FnMut(SignalRequest),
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
            request.into_iter().for_each(&mut handle);
        }
        worker.join().expect(NO_PANIC)
    })
}
