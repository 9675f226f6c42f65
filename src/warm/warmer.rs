//! Runs the fetcher and the copier, and ends the fill when its time is up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, Builder};
use std::time::Duration;

use anyhow::Result;

use super::arrivals::Arrivals;
use super::copier::Copier;
use super::fetcher::Fetcher;
use super::source::Source;
use crate::config::{Config, WarmSettings};
use crate::fill::{Ending, Intake, Supply};
use crate::sync::Wakeup;

const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// The sources of `--warm-from`, before any has been connected to.
pub struct Warmer {
    settings: WarmSettings,
    sources: Vec<Source>,
}

impl Warmer {
    /// `None` without `--warm-from`. It reads the TLS key, so it comes before privileges are dropped.
    pub fn load(config: &Config) -> Result<Option<Self>> {
        let settings = config.warm.clone();
        let sources = (settings.sources.iter()).map(|address| Source::load(address, config));
        let sources = sources.collect::<Result<Vec<_>>>()?;
        Ok((!sources.is_empty()).then_some(Self { settings, sources }))
    }

    /// What the fill must know of these sources.
    pub fn supply(&self) -> Supply {
        Supply::Copied {
            max_writes: self.settings.max_writes,
            timeout: self.settings.timeout,
        }
    }

    /// Returns once the fill has ended, and the connections to the sources are closed.
    pub fn run(&self, intake: Intake) {
        let (settings, sources) = (&self.settings, &self.sources[..]);
        let names = Vec::from_iter(sources.iter().map(Source::to_string));
        log::info!("warming from {}", names.join(", "));
        let arrivals = &Arrivals::new(intake, settings.guessed_lifetime);
        let progress_at_ms = &AtomicU64::new(intake.now().uptime_ms());
        thread::scope(|scope| {
            let fetcher = Fetcher::new(sources, arrivals, settings.timeout, scope);
            let named = |name: &str| Builder::new().name(name.into());
            let mut started = named("warm-fetch").spawn_scoped(scope, || fetcher.run());
            if let ([source], rate @ 1..) = (sources, settings.bytes_per_second) {
                let copier = Copier::new(source, arrivals, rate, progress_at_ms);
                started = started.and(named("warm-copy").spawn_scoped(scope, || copier.run()));
            }
            if let Err(error) = started {
                log::error!("cannot start a thread for warming: {error}");
                intake.fill().end(Ending::Stopped);
            }
            while intake.fill().sleep(REVIEW_INTERVAL) == Wakeup::Work {
                let idle_ms =
                    (intake.now().uptime_ms()).saturating_sub(progress_at_ms.load(Relaxed));
                if Duration::from_millis(idle_ms) >= settings.time {
                    intake.fill().end(Ending::TimeUp);
                }
            }
            sources.iter().for_each(Source::hang_up);
        });
        intake.wait_for_room();
    }
}
