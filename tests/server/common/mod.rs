//! Starts the real binary on a free port, and talks to it.

pub mod client;
pub mod confine;
mod threads;
pub mod values;

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub use client::Client;
pub use confine::run_to_end;
pub use threads::ThreadStatus;

/// How long anything may take before a test calls it a hang.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const BINARY: &str = env!("CARGO_BIN_EXE_ringcached");

const DRIVERS: [&str; 2] = ["auto", "epoll"];

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Returns the number in an environment variable. `scripts/soak` uses these variables to make tests
/// run longer.
pub fn number_from_env(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is not a number")),
    )
}

/// Prints a line that the test harness does not capture, so that it is shown even if the test
/// passes.
#[allow(clippy::explicit_write)]
pub fn announce(line: &str) {
    let line = format!("{line}\n");
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// Lifts the soft limit on open files, which is often 1,024, to the hard one.
pub fn allow_many_open_files() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
}

/// Runs `test` once for each driver, on a server with `args` and three threads. If the system
/// forbids io_uring, the first run prints a notice and uses epoll too.
pub fn on_both_drivers(args: &[&str], test: impl Fn(&mut ServerProcess)) {
    for io in DRIVERS {
        test(&mut ServerProcess::on_driver(io, args));
    }
}

/// Works like [`on_both_drivers`], but runs both drivers at once. This is for tests that mostly
/// wait.
pub fn on_both_drivers_at_once(args: &[&str], test: impl Fn(&mut ServerProcess) + Sync) {
    thread::scope(|scope| {
        for io in DRIVERS {
            scope.spawn(|| test(&mut ServerProcess::on_driver(io, args)));
        }
    });
}

/// Returns a command that starts the server as systemd's socket activation does, with the two
/// sockets as its descriptors 3 and 4.
pub fn activated([first, second]: [OwnedFd; 2], args: &[&str]) -> Command {
    // A shell moves the sockets to 3 and 4. It also sets `LISTEN_PID` to its own process id, which
    // the server keeps after the `exec`.
    const SCRIPT: &str = r#"LISTEN_PID=$$ LISTEN_FDS=2 exec "$@" 3<&0 4<&1 </dev/null >/dev/null"#;
    let mut command = Command::new("sh");
    command.args(["-c", SCRIPT, "sh", BINARY]).args(args);
    command.stdin(first).stdout(second);
    command
}

/// A server process, killed on drop.
pub struct ServerProcess {
    child: Child,
    log: Arc<Mutex<String>>,
    /// The server's TCP addresses. [`ServerProcess::connect`] uses the first.
    pub addresses: Vec<SocketAddr>,
}

impl ServerProcess {
    /// Starts a server that listens on a free port of 127.0.0.1, as well as on any address in
    /// `args`.
    pub fn start(args: &[&str]) -> Self {
        Self::spawn(&mut Self::command(args))
    }

    /// Returns the command that [`ServerProcess::start`] runs. The variable `RINGCACHED_BINARY`
    /// selects another binary, such as an optimised build.
    pub fn command(args: &[&str]) -> Command {
        let binary = std::env::var_os("RINGCACHED_BINARY").unwrap_or(BINARY.into());
        let mut command = Command::new(binary);
        command.args(["-l", "127.0.0.1:0"]).args(args);
        command
    }

    /// Starts a server with `--io io`, and with three threads unless `args` say otherwise. Prints a
    /// notice if the server falls back to epoll.
    pub fn on_driver(io: &str, args: &[&str]) -> Self {
        let server = Self::start(&[&["--io", io, "-t", "3"], args].concat());
        if let Some(line) = server.log_line("instead of io_uring") {
            announce(&format!("io_uring is NOT being tested: {line}"));
        }
        server
    }

    /// Runs a command that starts a server, and waits for the line that says where it listens.
    pub fn spawn(command: &mut Command) -> Self {
        let mut server = Self::spawn_until(command, " listening on ");
        let line = server.log_line(" listening on ").unwrap();
        let tcp = |word: &str| word.strip_prefix("tcp")?.split_once(':')?.1.parse().ok();
        server.addresses = line.split(' ').filter_map(tcp).collect();
        server
    }

    /// Runs a command that starts a server, and waits until the server has logged `text`.
    pub fn spawn_until(command: &mut Command, text: &str) -> Self {
        // A shared disk can stall for longer than the second after which flash evicts values.
        command.env("RINGCACHED_FLASH_WAIT_SECONDS", "30");
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let log = Arc::new(Mutex::new(String::new()));
        let written = Arc::clone(&log);
        let reader = thread::spawn(move || {
            for line in stderr.split(b'\n').map_while(Result::ok) {
                *written.lock().unwrap() += &format!("{}\n", String::from_utf8_lossy(&line));
            }
        });
        let addresses = Vec::new();
        let server = Self {
            child,
            log,
            addresses,
        };
        wait_until(&format!("the server logs {text:?}"), || {
            let (ended, log) = (reader.is_finished(), server.log());
            assert!(!ended || log.contains(text), "the server ended:\n{log}");
            log.contains(text)
        });
        server
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.addresses[0])
    }

    pub fn metrics_address(&self) -> SocketAddr {
        let log = self.log();
        let (_, rest) = log.split_once("status page at http://").unwrap();
        rest.split_once('/').unwrap().0.parse().unwrap()
    }

    /// Returns the first UDP address. With `-U-1`, the kernel chooses a free port.
    pub fn udp_address(&self) -> SocketAddr {
        let line = self.log_line(" listening on ").unwrap();
        let udp = line.split(' ').find_map(|word| word.strip_prefix("udp:"));
        udp.unwrap().parse().unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn threads(&self) -> Vec<ThreadStatus> {
        threads::threads_of(self.pid())
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits until the log contains `text`. A line reaches the log a moment after it is written.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{text:?} is logged"), || self.log().contains(text));
    }

    /// Returns the first line of the log that contains `text`.
    pub fn log_line(&self, text: &str) -> Option<String> {
        self.log()
            .lines()
            .find(|line| line.contains(text))
            .map(str::to_owned)
    }

    /// Returns what each of the server's open descriptors refers to, as `/proc` shows it.
    pub fn descriptors(&self) -> Vec<String> {
        let entries = std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap();
        let targets = entries.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        targets.map(|target| target.display().to_string()).collect()
    }

    pub fn open_sockets(&self) -> usize {
        let is_socket = |target: &&String| target.starts_with("socket:");
        self.descriptors().iter().filter(is_socket).count()
    }

    /// Runs `pile_up` while the server is stopped by SIGSTOP. When the server continues, it finds
    /// all the events that `pile_up` caused at once.
    pub fn while_stopped<T>(&self, pile_up: impl FnOnce() -> T) -> T {
        self.signal(Signal::SIGSTOP);
        wait_until("every thread has stopped", || {
            self.threads().iter().all(|thread| thread.state() == "T")
        });
        let outcome = pile_up();
        self.signal(Signal::SIGCONT);
        outcome
    }

    /// Returns a memory field of /proc/PID/status, such as `VmHWM`, converted from kilobytes to
    /// bytes.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
            << 10
    }

    /// Waits until the server has faulted in its memory, and then returns `memory_bytes(field)`.
    /// Any later growth therefore has another cause.
    pub fn settled_memory_bytes(&self, field: &str) -> u64 {
        wait_until("the memory is faulted in", || {
            // A new thread has the process's name until it first runs and names itself. The thread
            // that faults the memory in is started after the loops.
            let threads = self.threads();
            let mut later = (threads.iter()).skip_while(|it| !it.name().starts_with("loop-"));
            later.all(|it| ![threads[0].name(), "fault-in"].contains(&it.name()))
        });
        self.memory_bytes(field)
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server ends", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- the server's log ---\n{}", self.log());
        }
    }
}
