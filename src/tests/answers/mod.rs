//! Compares the estimates of `stats sizing`, `stats misses` and `stats prefixes` with what has
//! really happened.

mod misses;
mod prefixes;
mod sizing;

use std::collections::BTreeMap;

use crate::connection::harness::{ClientLink, Rig, Setup};

/// The number of requests between runs of the analysis. In a real server, the analysis thread would
/// be woken at least this often.
const REQUESTS_PER_ANALYSIS: usize = 1000;

/// A server and one client, with the background work that a real server would do.
struct Cache {
    rig: Rig,
    link: ClientLink,
    requests: usize,
}

/// The lines of one `stats` command.
#[derive(Debug)]
struct StatLines(BTreeMap<String, String>);

impl StatLines {
    #[track_caller]
    fn number(&self, name: &str) -> f64 {
        let value = self.0.get(name).and_then(|it| it.parse().ok());
        value.unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    /// Asserts that the stat `name` differs from `truth` by at most the fraction `share` of it.
    #[track_caller]
    fn assert_near(&self, name: &str, truth: usize, share: f64) {
        let error = (self.number(name) - truth as f64).abs();
        assert!(
            error <= share * truth as f64,
            "{name} is not {truth}: {self:?}"
        );
    }
}

impl Cache {
    fn new(megabytes: u64) -> Self {
        Self::with(megabytes, |_| {})
    }

    fn with(megabytes: u64, change: impl FnOnce(&mut Setup)) -> Self {
        let mut setup = Setup::default();
        (setup.options.memory_bytes, setup.options.threads) = (megabytes << 20, 1);
        setup.options.ceiling_bytes = 4 * setup.options.memory_bytes;
        change(&mut setup);
        let rig = Rig::new(setup);
        let (link, requests) = (rig.connect(0), 0);
        Self {
            rig,
            link,
            requests,
        }
    }

    fn ask(&mut self, request: &str) -> Vec<u8> {
        self.requests += 1;
        if self.requests.is_multiple_of(REQUESTS_PER_ANALYSIS) {
            self.pass(0);
        }
        (self.link).exchange(&mut self.rig, [request, "\r\n"].concat().as_bytes())
    }

    fn pass(&mut self, ms: u64) {
        self.rig.advance(ms);
        self.rig.upkeep();
        self.rig.service.analyse(self.rig.now());
    }

    fn set(&mut self, key: &str, len: usize, seconds: u32) {
        let request = format!("set {key} 0 {seconds} {len}\r\n{}", "v".repeat(len));
        assert_eq!(self.ask(&request), b"STORED\r\n");
    }

    /// Reads the key, and returns whether the read hit.
    fn get(&mut self, key: &str) -> bool {
        self.ask(&format!("mg {key}")) == b"HD\r\n"
    }

    fn stats(&mut self, group: &str) -> StatLines {
        let reply = String::from_utf8(self.ask(&format!("stats {group}"))).unwrap();
        let lines = reply.strip_suffix("END\r\n").expect(&reply).lines();
        let pair = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            ["STAT", name, value] => (name.to_owned(), value.to_owned()),
            _ => panic!("not a stat: {line}"),
        };
        StatLines(lines.map(pair).collect())
    }
}

fn keys(prefix: &str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |number| format!("{prefix}{number}"))
}

#[test]
fn a_few_requests_give_no_estimate_but_say_what_there_is() {
    let mut cache = Cache::new(64);
    cache.set("a:1", 10, 0);
    assert!(cache.get("a:1") && !cache.get("a:2"));
    cache.pass(7000);
    let (sizing, misses) = (cache.stats("sizing"), cache.stats("misses"));
    assert_eq!(
        [sizing.number("reads"), misses.number("misses")],
        [2.0, 1.0]
    );
    for (stats, estimate) in [(sizing, "hit_ratio_at_100"), (misses, "never_set")] {
        assert_eq!(stats.0["status"], "too_few_samples");
        assert_eq!(stats.number("window_seconds"), 7.0);
        assert!(!stats.0.contains_key(estimate));
    }
    // With so few items and reads, the sample includes all of them.
    let prefixes = cache.stats("prefixes");
    let figures = ["a:items", "a:bytes", "a:gets", "a:hits", "a:evictions"];
    assert_eq!(
        figures.map(|it| prefixes.number(it)),
        [1.0, 26.0, 2.0, 1.0, 0.0]
    );
}

#[test]
fn without_dumps_prefixes_and_clients_are_refused_and_the_rest_is_answered() {
    let mut cache = Cache::with(64, |setup| setup.rules.dump = false);
    for group in ["prefixes", "clients"] {
        let refusal = format!("CLIENT_ERROR stats {group} not allowed\r\n");
        assert_eq!(cache.ask(&format!("stats {group}")), refusal.as_bytes());
    }
    for group in ["sizing", "misses", "latency"] {
        assert_eq!(cache.stats(group).number("window_seconds"), 0.0);
    }
}
