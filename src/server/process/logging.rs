//! Sets up the log, and the panic hook that logs a panic and aborts the process.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use env_logger::Target;
use log::LevelFilter;

use crate::config::{Config, log_level};

/// The file of `--logfile`. Its clones write to the same place.
#[derive(Clone)]
pub(crate) struct LogFile {
    path: PathBuf,
    file: Arc<Mutex<File>>,
}

impl LogFile {
    /// Opens the log file. If that fails, falls back on the `inherited` file, which a predecessor
    /// may have opened while it was root.
    fn open(path: &Path, inherited: Option<File>) -> Result<Self> {
        let file = append_to(path).or_else(|error| inherited.ok_or(error))?;
        Ok(Self {
            path: path.to_owned(),
            file: Arc::new(Mutex::new(file)),
        })
    }

    /// Returns the path and a copy of the descriptor, to be passed to a successor.
    pub(crate) fn share(&self) -> std::io::Result<(&Path, File)> {
        Ok((&self.path, self.lock().try_clone()?))
    }

    /// Opens the path again, so that logging goes to the new file after a rotation. On failure the
    /// old file stays in use.
    pub(crate) fn reopen(&self) -> Result<()> {
        let file = append_to(&self.path)?;
        *self.lock() = file;
        Ok(())
    }

    fn lock(&self) -> MutexGuard<'_, File> {
        self.file.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Write for LogFile {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.lock().flush()
    }
}

fn append_to(path: &Path) -> Result<File> {
    let file = File::options()
        .append(true)
        .create(true)
        .mode(0o640)
        .open(path);
    file.with_context(|| format!("cannot open the log file {}", path.display()))
}

/// Sends the log to standard error or to the log file.
pub(crate) fn start_logging(config: &Config, inherited: Option<File>) -> Result<Option<LogFile>> {
    let mut logger = env_logger::Builder::new();
    // The logger passes everything, so that `log::set_max_level` alone decides, also at run time.
    logger
        .filter_level(LevelFilter::Trace)
        .format(|out, record| {
            writeln!(
                out,
                "{} {:<5} {}",
                out.timestamp_millis(),
                record.level(),
                record.args()
            )
        });
    let file = config
        .process
        .log_file
        .as_deref()
        .map(|path| LogFile::open(path, inherited))
        .transpose()?;
    if let Some(file) = &file {
        logger.target(Target::Pipe(Box::new(file.clone())));
    }
    logger.try_init()?;
    log::set_max_level(log_level(config.process.verbosity.into()));
    Ok(file)
}

/// Sends warnings to standard error without a timestamp. This is for commands that start no server.
pub(crate) fn start_printing_warnings() -> Result<()> {
    env_logger::Builder::new()
        .filter_level(LevelFilter::Warn)
        .format(|out, record| writeln!(out, "ringcached: warning: {}", record.args()))
        .try_init()?;
    Ok(())
}

/// Makes a panic in any thread end the process. Otherwise the ports would stay open with no thread
/// to serve them.
pub(crate) fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("unnamed");
        log::error!("stopping on an internal error: thread '{name}' {panic}");
        let backtrace = Backtrace::capture();
        if backtrace.status() == BacktraceStatus::Captured {
            log::error!("{backtrace}");
        }
        std::process::abort();
    }));
}
