//! Opens the flash tier's files, and runs its threads.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};

use crate::clock::Clock;
use crate::command::Service;
use crate::config::Config;
use crate::flash::{Flash, Task, Volume};
use crate::store::Store;

/// Gives the store its tier, if there is to be one. It comes after privileges are dropped.
pub fn attach(config: &Config, store: &Store) -> Result<Option<Arc<Flash>>> {
    if config.flash.files.is_empty() {
        return Ok(None);
    }
    let mut volumes = Vec::new();
    for file in &config.flash.files {
        let volume = Volume::open(&file.path, file.bytes);
        volumes
            .push(volume.with_context(|| format!("cannot use ext_path {}", file.path.display()))?);
    }
    Flash::attach(volumes, &config.flash, store).map(Some)
}

/// Starts the threads, which a load needs too, and adds them to `threads`.
pub fn start(
    service: &Arc<Service>,
    clock: Clock,
    threads: &mut Vec<JoinHandle<()>>,
) -> Result<()> {
    if let Some(flash) = &service.flash {
        for task in [Task::Spill, Task::Clean] {
            let (flash, service) = (Arc::clone(flash), Arc::clone(service));
            let thread = thread::Builder::new().name(format!("{task:?}").to_lowercase());
            let thread = thread.spawn(move || flash.run(task, &service.store, clock));
            threads.push(thread.context("cannot start a thread")?);
        }
    }
    Ok(())
}
