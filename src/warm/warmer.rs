//! Runs the fetcher and the copier, and ends the fill when its time is up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, Builder, Scope};
use std::time::Duration;

use anyhow::Result;

use super::arrivals::Arrivals;
use super::copier::DumpCopier;
use super::fetcher::Fetcher;
use super::source::WarmSource;
use crate::config::{Config, WarmSettings};
use crate::fill::{Fill, FillEnd, Intake, SupplyMode};
use crate::sync::{Wakeup, abort_on_panic};

const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

/// The sources and the settings of `--warm-from`. No source is contacted until [`Self::run`] is
/// called.
pub struct Warmer {
    settings: WarmSettings,
    sources: Vec<WarmSource>,
}

impl Warmer {
    /// Loads the settings, or returns `None` without `--warm-from`. This reads the TLS key, so call
    /// it before privileges are dropped.
    pub fn load(config: &Config) -> Result<Option<Self>> {
        let settings = config.warm.clone();
        let sources = (settings.sources.iter()).map(|address| WarmSource::load(address, config));
        let sources = sources.collect::<Result<Vec<_>>>()?;
        Ok((!sources.is_empty()).then_some(Self { settings, sources }))
    }

    /// Returns the supply mode with which to create the fill for these sources.
    pub fn supply(&self) -> SupplyMode {
        SupplyMode::Copied {
            max_writes: self.settings.max_writes,
            timeout: self.settings.timeout,
        }
    }

    /// Warms the cache. Returns once the fill has ended and all connections to the sources are
    /// closed.
    pub fn run(&self, intake: Intake) {
        let (settings, sources) = (&self.settings, &self.sources[..]);
        let names = Vec::from_iter(sources.iter().map(WarmSource::to_string));
        log::info!("warming from {}", names.join(", "));
        let arrivals = &Arrivals::new(intake, settings.guessed_lifetime);
        let (fill, progress_at_ms) = (intake.fill(), &AtomicU64::new(0));
        thread::scope(|scope| {
            let fetcher = Fetcher::new(sources, arrivals, settings.timeout, scope);
            spawn(scope, "warm-fetch", fill, || fetcher.run());
            while settings.is_deferred
                && !fill.has_had_traffic()
                && fill.sleep(REVIEW_INTERVAL) == Wakeup::Work
            {}
            progress_at_ms.store(intake.now().uptime_ms(), Relaxed);
            if let ([source], rate @ 1.., true) =
                (sources, settings.bytes_per_second, fill.is_active())
            {
                let copier = DumpCopier::new(source, arrivals, rate, progress_at_ms);
                spawn(scope, "warm-copy", fill, || copier.run());
            }
            while fill.sleep(REVIEW_INTERVAL) == Wakeup::Work {
                let idle_ms =
                    (intake.now().uptime_ms()).saturating_sub(progress_at_ms.load(Relaxed));
                if Duration::from_millis(idle_ms) >= settings.time {
                    fill.end(FillEnd::TimeUp);
                }
            }
            sources.iter().for_each(WarmSource::hang_up);
        });
    }
}

/// Starts a thread, and ends the fill if the thread cannot be started.
fn spawn<'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    fill: &Fill,
    work: impl FnOnce() + Send + 'scope,
) {
    if let Err(error) = Builder::new()
        .name(name.into())
        .spawn_scoped(scope, abort_on_panic(work))
    {
        log::error!("cannot start a thread for warming: {error}");
        fill.end(FillEnd::Stopped);
    }
}
