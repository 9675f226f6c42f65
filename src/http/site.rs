//! The routes of the HTTP port: what each path answers, and which paths need a login.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::exposition::{self, Exposition, MetricType};
use super::message::{HttpRequest, HttpStatus, Response, TEXT};
use super::page::PAGE;
use super::{analysis, exporter};
use crate::clock::Now;
use crate::command::{Service, StatsSnapshot, prefix_lines};
use crate::net::Hub;
use crate::replication::Readiness;
use crate::stats::HotKey;

/// A loop that has not finished a turn for this long counts as stuck.
const STUCK_MS: u64 = 5000;

/// The most hot keys that appear as labels. Each such key starts a time series in Prometheus, so
/// only a few do, and only if they have at least `LABELLED_MIN_RATE` requests a second.
const LABELLED_KEYS: usize = 10;
const LABELLED_MIN_RATE: f64 = 10.0;

const LISTED_PREFIXES: usize = 10;

/// The routes of the HTTP port.
pub struct Site {
    hub: Arc<Hub>,
    service: Arc<Service>,
    /// The uptime at which the loops began to serve. Before that they are preparing, which can take
    /// long without anything being wrong.
    serving_since_ms: OnceLock<u64>,
    stopped: AtomicBool,
}

/// A response, or the report that another thread must write for it.
pub enum RouteResult {
    Now(Response),
    Later(ReportKind),
}

/// A response that cannot be written without taking a lock, and is left to the report thread.
#[derive(Clone, Copy)]
pub enum ReportKind {
    Metrics {
        with_keys: bool,
    },
    HotKeys,
    Prefixes,
    /// Orders an estimate of what `--compress` would gain, which later metrics show.
    CompressionOrder,
}

impl From<HttpStatus> for RouteResult {
    fn from(status: HttpStatus) -> Self {
        Self::Now(status.into())
    }
}

impl Site {
    /// Creates the site. It reports that the server is not ready until [`Self::note_serving`] is
    /// called.
    pub fn new(hub: Arc<Hub>, service: Arc<Service>) -> Self {
        Self {
            serving_since_ms: OnceLock::new(),
            stopped: AtomicBool::new(false),
            hub,
            service,
        }
    }

    /// Records that the loops have begun to turn.
    pub fn note_serving(&self, now: Now) {
        self.serving_since_ms.get_or_init(|| now.uptime_ms());
    }

    /// Tells the HTTP threads to end.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// Returns whether [`Self::stop`] has been called.
    pub fn is_stopping(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    /// Routes a request, without taking a lock. Returns the response, or the report that is needed
    /// for it.
    pub fn answer(&self, request: &HttpRequest) -> RouteResult {
        let with_keys = self.may_see_keys(request);
        match request.path {
            "/healthz" => RouteResult::Now(self.health()),
            "/readyz" => RouteResult::Now(self.readiness()),
            "/metrics" if with_keys || request.login.is_none() => {
                RouteResult::Later(ReportKind::Metrics { with_keys })
            }
            "/" | "/hotkeys" | "/prefixes" | "/compression" | "/metrics" if !with_keys => {
                HttpStatus::Unauthorized.into()
            }
            "/" => RouteResult::Now(Response::new(
                HttpStatus::Ok,
                "text/html; charset=utf-8",
                PAGE,
            )),
            "/hotkeys" | "/prefixes" if self.service.hot_keys.is_none() => {
                HttpStatus::Forbidden.into()
            }
            "/hotkeys" => RouteResult::Later(ReportKind::HotKeys),
            "/prefixes" => RouteResult::Later(ReportKind::Prefixes),
            "/compression" => RouteResult::Later(ReportKind::CompressionOrder),
            _ => HttpStatus::NotFound.into(),
        }
    }

    fn may_see_keys(&self, request: &HttpRequest) -> bool {
        let (logins, login) = (&self.service.logins, request.login.as_deref());
        let login = login.unwrap_or_default();
        !logins.are_required()
            || memchr::memchr(b':', login)
                .is_some_and(|colon| logins.accepts(&login[..colon], &login[colon + 1..]))
    }

    /// Returns the time since the loop last turned. Returns 0 while the loops are not meant to
    /// turn, which is before the load has ended and during a stop.
    fn silence_ms(&self, thread: usize, now: Now) -> u64 {
        let Some(&since_ms) = self
            .serving_since_ms
            .get()
            .filter(|_| !self.hub.is_stopping())
        else {
            return 0;
        };
        let last_beat_ms = self.hub.heartbeat(thread).last_beat_ms();
        (now.uptime_ms()).saturating_sub(last_beat_ms.max(since_ms))
    }

    fn health(&self) -> Response {
        let now = self.hub.clock.now();
        let complaints: String = (0..self.hub.threads())
            .map(|thread| (thread, self.silence_ms(thread, now)))
            .filter(|&(_, silence_ms)| silence_ms >= STUCK_MS)
            .map(|(thread, ms)| format!("loop {thread} has not turned for {} s\n", ms / 1000))
            .collect();
        if complaints.is_empty() {
            Response::new(HttpStatus::Ok, TEXT, "ok\n")
        } else {
            Response::new(HttpStatus::Unavailable, TEXT, complaints)
        }
    }

    fn readiness(&self) -> Response {
        let reason = match self.service.readiness(self.hub.clock.now()) {
            Readiness::Ready if self.hub.is_stopping() => "stopping".to_owned(),
            Readiness::Ready if self.serving_since_ms.get().is_none() => "starting".to_owned(),
            Readiness::Ready => return Response::new(HttpStatus::Ok, TEXT, "ready\n"),
            unready => unready.to_string(),
        };
        Response::new(HttpStatus::Unavailable, TEXT, reason + "\n")
    }

    /// Writes a report. This may block on a shard's lock.
    pub fn report(&self, report: ReportKind) -> Response {
        let now = self.hub.clock.now();
        match report {
            ReportKind::Metrics { with_keys } => {
                let mut metrics = Exposition::default();
                exporter::add_stats(&mut metrics, &StatsSnapshot::take(&self.service, now));
                self.add_loops(&mut metrics, now);
                self.add_listeners(&mut metrics);
                analysis::add_answers(&mut metrics, &self.service, with_keys, now);
                if with_keys {
                    add_hot_keys(&mut metrics, &self.hot_keys(now));
                }
                Response::new(
                    HttpStatus::Ok,
                    exposition::CONTENT_TYPE,
                    metrics.to_string(),
                )
            }
            ReportKind::HotKeys => {
                let line = |hot: &HotKey| format!("{} {:.1}\n", hot.key, hot.requests_per_second);
                let lines: String = self.hot_keys(now).iter().map(line).collect();
                Response::new(HttpStatus::Ok, TEXT, lines)
            }
            ReportKind::Prefixes => {
                let lines = prefix_lines(&self.service.prefixes, LISTED_PREFIXES);
                Response::new(HttpStatus::Ok, TEXT, lines)
            }
            ReportKind::CompressionOrder => {
                self.service.analysis.compressibility.order(now);
                let line = "see ringcached_sizing_compress_ratio in /metrics\n";
                Response::new(HttpStatus::Ok, TEXT, line)
            }
        }
    }

    fn hot_keys(&self, now: Now) -> Vec<HotKey> {
        let hot_keys = self.service.hot_keys.as_ref();
        hot_keys.map(|keys| keys.hottest(now)).unwrap_or_default()
    }

    fn add_listeners(&self, metrics: &mut Exposition) {
        let help = "An address on which the cache is served.";
        for endpoint in self.hub.endpoints() {
            let family = metrics.family("ringcached_listener_info", MetricType::Gauge, help);
            family.add(&[("address", &endpoint.transport.to_string())], 1);
        }
    }

    #[rustfmt::skip]
    fn add_loops(&self, metrics: &mut Exposition, now: Now) {
        for thread in 0..self.hub.threads() {
            let labels = [("loop", &*thread.to_string())];
            metrics.family("ringcached_loop_cpu_seconds_total", MetricType::Counter, "CPU time of the loop's thread.")
                .add(&labels, self.hub.heartbeat(thread).cpu_time().as_secs_f64());
            metrics.family("ringcached_loop_connections", MetricType::Gauge, "Connections that the loop serves.")
                .add(&labels, self.hub.connections_of(thread));
            metrics.family("ringcached_loop_silence_seconds", MetricType::Gauge, "Time since the loop last turned.")
                .add(&labels, self.silence_ms(thread, now) as f64 / 1000.0);
        }
    }
}

fn add_hot_keys(metrics: &mut Exposition, hot_keys: &[HotKey]) {
    let help = "Estimated rate of requests for one of the hottest keys.";
    let lasting = |hot: &&HotKey| hot.requests_per_second >= LABELLED_MIN_RATE;
    for hot in hot_keys.iter().take(LABELLED_KEYS).filter(lasting) {
        metrics
            .family(
                "ringcached_hot_key_requests_per_second",
                MetricType::Gauge,
                help,
            )
            .add(&[("key", &hot.key)], hot.requests_per_second.round());
    }
}
