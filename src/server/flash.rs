//! Opens the flash tier's files, and runs its threads.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};

use crate::clock::Clock;
use crate::command::Service;
use crate::config::Config;
use crate::flash::{Flash, FlashTask, Volume, VolumeLock};
use crate::store::Store;
use crate::sync::abort_on_panic;

/// Opens the flash files and attaches the tier to the store, if the settings ask for a tier. Also
/// returns the locks on the files. Call it after privileges have been dropped.
pub fn attach(config: &Config, store: &Store) -> Result<(Option<Arc<Flash>>, Vec<VolumeLock>)> {
    if config.flash.files.is_empty() {
        return Ok((None, Vec::new()));
    }
    let opened = config.flash.files.iter().map(|file| {
        (Volume::open(&file.path, file.bytes))
            .with_context(|| format!("cannot use ext_path {}", file.path.display()))
    });
    let (volumes, locks) = opened.collect::<Result<_>>()?;
    Ok((Some(Flash::attach(volumes, &config.flash, store)?), locks))
}

/// Starts the flash tier's threads, and adds them to `threads`. Call it before loading the store,
/// since a load needs these threads too.
pub fn start(
    service: &Arc<Service>,
    clock: Clock,
    threads: &mut Vec<JoinHandle<()>>,
) -> Result<()> {
    if let Some(flash) = &service.flash {
        for task in [FlashTask::Spill, FlashTask::Clean] {
            let (flash, service) = (Arc::clone(flash), Arc::clone(service));
            let thread = thread::Builder::new().name(format!("{task:?}").to_lowercase());
            let thread = thread.spawn(abort_on_panic(move || {
                flash.run(task, &service.store, clock)
            }));
            threads.push(thread.context("cannot start a thread")?);
        }
    }
    Ok(())
}
