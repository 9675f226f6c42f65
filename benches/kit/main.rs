//! The benchmark kit, which `scripts/bench` runs. docs/benchmarks.md explains its method.
//!
//! The kit observes every server from outside, through sockets and the process's CPU clock. The
//! only code that it shares with the ringcached library is one file that generates sample values.

mod client;
mod contender;
mod cores;
mod endpoint;
mod flash;
mod floor;
mod generator;
mod item;
mod load_entry;
mod memory;
mod memtier;
mod moving;
mod options;
mod plan;
mod report;
mod server;
mod sizing;
mod speed;
mod sys;
mod tls;
mod values;
mod wire;
mod workload;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use options::{KitMode, KitOptions};

/// The first argument of a real run. `cargo bench` and `cargo test --all-targets` also start this
/// program, but without the marker, and then it exits at once.
const MARKER: &str = "--kit";

fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1).peekable();
    if arguments.peek().is_none_or(|first| first != MARKER) {
        eprintln!("The benchmark kit runs through scripts/bench.");
        return ExitCode::SUCCESS;
    }
    // clap skips the first argument as the program's name, and here that is the marker.
    match run(KitOptions::parse_from(arguments)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: KitOptions) -> Result<()> {
    match options.mode.unwrap_or(KitMode::Speed(options.speed)) {
        KitMode::Speed(options) => speed::run(&options),
        KitMode::Threads(options) => speed::scaling::run(&options),
        KitMode::Memory(options) => memory::run(&options),
        KitMode::Sizing(options) => sizing::run(&options),
        KitMode::Compression(options) => speed::compression::run(&options),
        KitMode::Flash(options) => flash::run(&options),
        KitMode::Move(options) => moving::run(&options),
        KitMode::Memtier(options) => memtier::run(&options),
        KitMode::Floor { port, threads } => floor::serve(port, threads),
    }
}
