//! A running server: starting it, reading its CPU time and memory, and ending it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use crate::client::KitClient;
use crate::contender::{Contender, ContenderKind, FLASH_FILE, ServerSetup};
use crate::endpoint::ServerAddress;
use crate::item::KitItem;
use crate::sys::process;
use crate::tls::{self, Connector};

const START_LIMIT: Duration = Duration::from_secs(60);
/// A server whose resident memory has not grown for this long has finished faulting it in.
const SETTLING_TIME: Duration = Duration::from_millis(100);
const LOG: &str = "log";
const DATA: &str = "data";

pub struct MeasuredServer {
    pub endpoint: ServerAddress,
    pub threads: usize,
    /// The server's process, or `None` for a remote server, which the kit does not start or stop.
    process: Option<Process>,
}

struct Process {
    child: Child,
    directory: TempDir,
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either call fails only if the child is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl MeasuredServer {
    pub fn start(contender: &Contender, setup: ServerSetup, cpus: &[usize]) -> Result<Self> {
        if let ContenderKind::Remote(address) = contender.kind {
            let endpoint = ServerAddress { address, tls: None };
            let threads = KitClient::connect(&endpoint)?
                .stats("stats")?
                .number("threads")? as usize;
            return Ok(Self {
                endpoint,
                threads,
                process: None,
            });
        }
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let directory = tempfile::tempdir()?;
        let data = directory.path().join(DATA);
        fs::create_dir(&data)?;
        let log = File::create(directory.path().join(LOG))?;
        let mut command = Command::new(&contender.program);
        let mut tls = None;
        if setup.tls {
            tls = Some(Connector::with_new_certificate(directory.path())?);
            command.args(["-Z", "-o", &certificate_options(directory.path())]);
        }
        command.args(contender.arguments(setup, address.port(), &data));
        command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        process::confine(&mut command, cpus);
        let child = command
            .spawn()
            .with_context(|| format!("cannot run {command:?}"))?;
        let mut server = Self {
            endpoint: ServerAddress { address, tls },
            threads: setup.threads,
            process: Some(Process { child, directory }),
        };
        server
            .wait_until_ready()
            .with_context(|| format!("starting {command:?}"))?;
        Ok(server)
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        let deadline = Instant::now() + START_LIMIT;
        // A server may listen long before it answers, while it faults its memory in.
        let ask = |endpoint: &_| KitClient::connect(endpoint)?.get_all([KitItem::new(0, 1)]);
        while let Err(error) = ask(&self.endpoint) {
            self.require_alive()?;
            if Instant::now() > deadline {
                return Err(error);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Waits until the server's resident memory stops growing. Some servers fault their memory in
    /// while they already serve, and that work would otherwise count towards the CPU time or the
    /// memory of the first load.
    pub fn wait_until_resident(&self) -> Result<()> {
        let mut before = 0.0;
        while self.is_local() && self.resident_bytes()? > before {
            before = self.resident_bytes()?;
            std::thread::sleep(SETTLING_TIME);
        }
        Ok(())
    }

    /// Fails with the end of the server's log if its process has ended.
    pub fn require_alive(&mut self) -> Result<()> {
        if let Some(Process { child, directory }) = &mut self.process
            && let Some(status) = child.try_wait()?
        {
            let log = fs::read(directory.path().join(LOG))?;
            let end = String::from_utf8_lossy(&log[log.len().saturating_sub(600)..]);
            bail!("the server ended ({status}): {}", end.trim());
        }
        Ok(())
    }

    pub fn is_local(&self) -> bool {
        self.process.is_some()
    }

    pub fn flash_file(&self) -> Result<PathBuf> {
        let process = self
            .process
            .as_ref()
            .context("a remote server's files are out of sight")?;
        Ok(process.directory.path().join(DATA).join(FLASH_FILE))
    }

    pub fn client(&self) -> Result<KitClient> {
        KitClient::connect(&self.endpoint)
    }

    /// Returns the user and system time of the whole process, including background threads.
    pub fn cpu_time(&self) -> Result<Duration> {
        if let Some(Process { child, .. }) = &self.process {
            return Ok(process::cpu_time(child.id())?);
        }
        let stats = self.client()?.stats("stats")?;
        let seconds = stats.number("rusage_user")? + stats.number("rusage_system")?;
        Ok(Duration::try_from_secs_f64(seconds)?)
    }

    pub fn resident_bytes(&self) -> Result<f64> {
        self.status_bytes("VmRSS:")
    }

    pub fn peak_resident_bytes(&self) -> Result<f64> {
        self.status_bytes("VmHWM:")
    }

    pub fn pid(&self) -> Result<u32> {
        let process = self.process.as_ref();
        Ok(process
            .context("a remote server's process is out of sight")?
            .child
            .id())
    }

    fn status_bytes(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()?))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kilobytes = line
            .context("the server has ended")?
            .trim_end_matches("kB")
            .trim();
        Ok(kilobytes.parse::<f64>()? * 1024.0)
    }
}

fn certificate_options(directory: &Path) -> String {
    format!(
        "ssl_chain_cert={},ssl_key={}",
        directory.join(tls::CHAIN_FILE).display(),
        directory.join(tls::KEY_FILE).display()
    )
}
