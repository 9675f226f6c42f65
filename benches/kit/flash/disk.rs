//! The kit's direct access to a server's flash file: it keeps the file out of the page cache, and
//! runs fio on the file.

use std::fs::File;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::fcntl::{PosixFadviseAdvice::POSIX_FADV_DONTNEED, posix_fadvise};

use crate::sys::process;

const DROP_INTERVAL: Duration = Duration::from_millis(20);

/// Runs `work` while the file's pages are dropped from the page cache, over and over.
pub fn uncached<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (file, is_done) = (File::open(path)?, AtomicBool::new(false));
    let drop_pages = || posix_fadvise(&file, 0, 0, POSIX_FADV_DONTNEED);
    file.sync_data()?;
    drop_pages()?;
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) && drop_pages().is_ok() {
                thread::sleep(DROP_INTERVAL);
            }
        });
        let outcome = work();
        is_done.store(true, Relaxed);
        outcome
    })
}

/// A run of fio that reads the first `file_bytes` of a file at random, with direct IO through
/// io_uring.
pub struct Fio<'a> {
    pub program: &'a Path,
    pub file: &'a Path,
    pub file_bytes: u64,
    pub read_bytes: u32,
    pub depth: usize,
    pub cpus: &'a [usize],
}

impl Fio<'_> {
    /// Runs fio for `duration`, and returns its reads per second.
    pub fn run(&self, duration: Duration) -> Result<f64> {
        let mut command = Command::new(self.program);
        let fixed = "--name=kit --readonly --rw=randread --direct=1 --invalidate=0 --ioengine=io_uring \
            --norandommap --randrepeat=0 --time_based --output-format=json";
        command.args(fixed.split(' ')).args([
            format!("--filename={}", self.file.display()),
            format!("--size={}", self.file_bytes),
            format!("--bs={}", self.read_bytes),
            format!("--iodepth={}", self.depth),
            format!("--runtime={}ms", duration.as_millis()),
        ]);
        process::confine(&mut command, self.cpus);
        let output = command.stdin(Stdio::null()).output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "fio has failed: {errors}");
        let report: serde_json::Value = serde_json::from_slice(&output.stdout)?;
        (report["jobs"][0]["read"]["iops"].as_f64()).context("fio has given no rate")
    }
}
