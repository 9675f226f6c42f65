//! What a run consists of, in every mode: its servers, loads, rounds and cores.

use anyhow::{Result, ensure};

use crate::contender::{Contender, ServerSetup};
use crate::cores::Cores;
use crate::load_entry::LoadEntry;
use crate::options::CommonOptions;
use crate::report::KitReport;
use crate::server::MeasuredServer;
use crate::sys::process;

/// The loads that a mode offers, and its default servers and number of rounds.
pub struct ModeMenu<'a> {
    pub mode: &'static str,
    pub loads: &'a [LoadEntry],
    pub servers: &'a [&'a str],
    pub rounds: u16,
}

pub struct Plan {
    pub contenders: Vec<Contender>,
    pub cores: Cores,
    pub rounds: usize,
    pub open_file_limit: usize,
    loads: Vec<LoadEntry>,
}

impl Plan {
    /// Makes the plan, lets `measure` carry it out, and publishes the report.
    pub fn carry_out(
        options: &CommonOptions,
        offer: &ModeMenu,
        measure: impl FnOnce(&Self, &mut KitReport) -> Result<()>,
    ) -> Result<()> {
        if options.list {
            for LoadEntry { name, title, quick } in offer.loads {
                println!(
                    "{name:24} {title}{}",
                    if *quick { " (in --quick)" } else { "" }
                );
            }
            return Ok(());
        }
        let plan = Self {
            loads: choose_loads(options, offer.loads)?,
            contenders: Contender::choose(options, offer.servers)?,
            cores: Cores::choose(options.server_cpus.clone(), options.client_cpus.clone())?,
            rounds: options.rounds.unwrap_or(offer.rounds).into(),
            open_file_limit: process::raise_open_file_limit()?,
        };
        process::pin_thread(&plan.cores.client)?;
        let mut report = KitReport::new(offer.mode, options, &plan.contenders)?;
        report.fact("rounds", plan.rounds);
        report.fact("server CPU", plan.cores.for_server(1)[0]);
        report.fact("client CPUs", format!("{:?}", plan.cores.client));
        measure(&plan, &mut report)?;
        report.publish()
    }

    pub fn includes(&self, load: LoadEntry) -> bool {
        self.loads.iter().any(|chosen| chosen.name == load.name)
    }

    /// Starts a server, and waits until it has finished faulting in its memory.
    pub fn start(&self, contender: &Contender, setup: ServerSetup) -> Result<MeasuredServer> {
        let server =
            MeasuredServer::start(contender, setup, &self.cores.for_server(setup.threads))?;
        server.wait_until_resident()?;
        Ok(server)
    }

    pub fn local_caches(&self) -> impl Iterator<Item = &Contender> {
        self.contenders.iter().filter(|c| c.is_local_cache())
    }
}

fn choose_loads(options: &CommonOptions, offered: &[LoadEntry]) -> Result<Vec<LoadEntry>> {
    let names: Vec<_> = offered.iter().map(|load| load.name).collect();
    for name in &options.loads {
        let known = names.contains(&name.as_str());
        ensure!(
            known,
            "unknown load {name:?}: choose from {}",
            names.join(", ")
        );
    }
    let wanted = |load: &LoadEntry| match options.loads.as_slice() {
        [] => load.quick || !options.quick,
        named => named.iter().any(|name| name == load.name),
    };
    Ok(offered.iter().copied().filter(wanted).collect())
}
