//! Micro-benchmarks of the parser and the store: `cargo bench --bench micro`.
//!
//! Each figure is the median of several rounds. Cases that are compared with each other take turns
//! within one run. The benchmarks do not use the divan crate, because divan finishes each case
//! before it starts the next, and reports neither ratios nor the high percentile by which pauses
//! are judged.

mod parser;
mod pauses;
mod store;

use std::time::Duration;

use ringcached::internals::Now;

const ROUNDS: usize = 7;

fn now() -> Now {
    Now::new(1000, 1_800_000_000_000)
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

fn nanos_each(elapsed: Duration, count: usize) -> f64 {
    elapsed.as_nanos() as f64 / count as f64
}

fn main() {
    let args: Vec<String> = std::env::args().skip(1).collect();
    // Only `cargo bench` passes `--bench`. `cargo test --all-targets` also starts this program, and
    // then nothing is measured.
    if !args.iter().any(|arg| arg == "--bench") {
        return;
    }
    let filter = args.iter().find(|arg| !arg.starts_with('-'));
    let groups: [(&str, fn()); 4] = [
        ("parser", parser::run),
        ("store", store::one_thread),
        ("threads", store::two_threads),
        ("pauses", pauses::run),
    ];
    for (name, run) in groups {
        if filter.is_none_or(|filter| name.contains(filter.as_str())) {
            println!("\n{name}");
            run();
        }
    }
}
