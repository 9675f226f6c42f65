//! The flash mode: servers with `ext_path`, and ten times more data than memory.

mod disk;
mod reads;
mod throttle;
mod trials;

use anyhow::{Result, ensure};

use crate::contender::{ServerSetup, find_program};
use crate::options::FlashModeOptions;
use crate::plan::{ModeMenu, Plan};

const MB: u32 = 1 << 20;
const USUAL: ServerSetup = ServerSetup {
    for_speed: false,
    flash_mb: 1024,
    ..ServerSetup::new(64, 1)
};

pub fn run(options: &FlashModeOptions) -> Result<()> {
    let loads = reads::LOADS
        .iter()
        .map(|load| load.entry)
        .chain([reads::LATENCY]);
    let entries: Vec<_> = loads
        .chain(trials::TRIALS.iter().map(|it| it.entry))
        .collect();
    let offer = ModeMenu {
        mode: "flash",
        loads: &entries,
        servers: &["ringcached", "ringcached-epoll", "memcached"],
        rounds: 3,
    };
    Plan::carry_out(&options.common, &offer, |plan, report| {
        for contender in &plan.contenders {
            let name = &contender.name;
            ensure!(
                contender.is_local_cache(),
                "{name} is not a cache that the kit can start"
            );
        }
        let fio = match find_program("fio", options.fio.as_deref(), "your distribution") {
            Err(error) if options.fio.is_none() => {
                report.note(format!("Nothing is compared with fio: {error}."));
                None
            }
            found => Some(found?),
        };
        report.fact("seconds a turn", options.seconds.as_secs_f64());
        report.fact("files in", std::env::temp_dir().display());
        let bench = reads::FlashBench {
            plan,
            turn: options.seconds,
            fio,
        };
        bench.run(report);
        trials::run(plan, report);
        Ok(())
    })
}
