//! Builds the valgrind tool in `tracer.c`, runs a server under it, and reads what it has written.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const SOURCE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/benches/instructions/sharing/tracer.c"
);
/// The compiler flags with which valgrind builds its own tools, which have no C library.
const FLAGS: &str = "-O2 -Wall -Werror -fno-strict-aliasing -fno-builtin -fno-stack-protector -fno-pie \
    -DVGA_amd64 -DVGO_linux -DVGP_amd64_linux -static -nodefaultlibs -nostartfiles -u _start";

/// What a thread has done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TraceEventKind {
    Begin,
    End,
    Phase,
    /// The thread wrote a cache line for the first time since [`TraceEventKind::Begin`]. A later
    /// write is reported too if the line has collided with another in the tracer's table.
    Write,
    /// An atomic operation has changed a word of 32 bits from 0, as taking a lock does.
    FromZero,
    /// An atomic operation has changed a word of 32 bits back to 0, as releasing a lock does.
    ToZero,
}

pub struct TraceEvent {
    pub kind: TraceEventKind,
    pub thread: u64,
    pub address: u64,
    /// The address of the instruction.
    pub code: u64,
    /// The number of instructions that have been traced so far, on all threads.
    pub instructions: u64,
}

/// The compiled valgrind tool.
pub struct Tracer {
    directory: PathBuf,
}

fn valgrind_config(option: &str) -> Result<String> {
    let output = Command::new("pkg-config")
        .args([option, "valgrind"])
        .output();
    let output = output.context("cannot run pkg-config; is it installed?")?;
    ensure!(output.status.success(), "valgrind is not installed");
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

impl Tracer {
    pub fn build() -> Result<Self> {
        let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("sharing");
        fs::create_dir_all(&directory)?;
        let address = valgrind_config("--variable=valt_load_address")?;
        let status = Command::new("cc")
            .args(FLAGS.split_whitespace())
            .arg(format!("-Wl,-Ttext-segment={address}"))
            .args([
                Path::new(SOURCE),
                Path::new("-o"),
                &directory.join("tracer"),
            ])
            .args(valgrind_config("--cflags")?.split_whitespace())
            .args(valgrind_config("--libs")?.split_whitespace())
            .status();
        ensure!(status?.success(), "cannot build {SOURCE}");
        Ok(Self { directory })
    }

    /// Runs this program with `args` under the tool, and passes each event to `visit`. Returns a
    /// map from the address of each event's instruction to the name of its function.
    pub fn run(
        &self,
        args: &[&str],
        mut visit: impl FnMut(TraceEvent),
    ) -> Result<HashMap<u64, String>> {
        let scratch = tempfile::tempdir_in(&self.directory)?;
        let (trace, log) = (scratch.path().join("trace"), scratch.path().join("log"));
        let status = Command::new(self.directory.join("tracer"))
            .env("VALGRIND_LAUNCHER", "valgrind")
            // Each thread gets a heap of its own, as it does on a host with a core for each.
            .env("MALLOC_ARENA_MAX", "128")
            .current_dir(scratch.path())
            .args([
                "--tool=sharing",
                "--quiet",
                "--trace=trace",
                "--log-file=log",
            ])
            .arg(std::env::current_exe()?)
            .args(args)
            .status()?;
        let log = fs::read_to_string(log)?;
        let (names, messages): (Vec<_>, Vec<_>) =
            log.lines().partition(|line| line.starts_with("function "));
        ensure!(status.success(), "{args:?} failed\n{}", messages.join("\n"));

        let (mut trace, mut words) = (BufReader::new(File::open(trace)?), [[0; 8]; 5]);
        while trace.read_exact(words.as_flattened_mut()).is_ok() {
            use TraceEventKind::{Begin, End, FromZero, Phase, ToZero, Write};
            let [kind, thread, address, code, instructions] = words.map(u64::from_ne_bytes);
            visit(TraceEvent {
                kind: [Begin, End, Phase, Write, FromZero, ToZero][kind as usize],
                thread,
                address,
                code,
                instructions,
            });
        }
        let entry = |line: &str| {
            let (code, name) = line.strip_prefix("function ")?.split_once(' ')?;
            Some((code.parse().ok()?, name.to_owned()))
        };
        Ok(names.into_iter().filter_map(entry).collect())
    }
}

/// Functions that signal to the tracer, which recognises them by name. Their bodies differ so that
/// the compiler does not merge them.
pub mod marks {
    use std::hint::black_box;

    /// Starts tracing the calling thread.
    #[inline(never)]
    pub fn begin() {
        black_box(1);
    }

    #[inline(never)]
    pub fn end() {
        black_box(2);
    }

    /// Marks the end of a warm-up or of a measurement.
    #[inline(never)]
    pub fn phase() {
        black_box(3);
    }
}
