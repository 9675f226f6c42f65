//! Starts the real binary on a free port, and talks to it.

#![allow(dead_code)]

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// How long anything may take before a test calls it a hang.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const BINARY: &str = env!("CARGO_BIN_EXE_ringcached");

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

/// Runs `test` on a server with these flags and three threads, once for each driver. Where the system
/// forbids io_uring, the first run says so and uses epoll too.
pub fn on_both_drivers(args: &[&str], test: impl Fn(&mut Server)) {
    for io in ["auto", "epoll"] {
        let mut server = Server::start(&[&["--io", io, "-t", "3"], args].concat());
        if let Some(line) = server.log().lines().find(|line| line.contains("instead of io_uring")) {
            // Past the test harness's capture, so that it shows on a pass too.
            writeln!(std::io::stderr(), "io_uring is NOT being tested: {line}").unwrap();
        }
        test(&mut server);
    }
}

/// A server process, killed on drop.
pub struct Server {
    child: Child,
    log: Arc<Mutex<String>>,
    /// Every TCP address, the first being the one that [`Server::connect`] uses.
    pub addresses: Vec<SocketAddr>,
}

impl Server {
    /// Listens on a free port of 127.0.0.1, besides whatever `args` ask for.
    pub fn start(args: &[&str]) -> Self {
        Self::spawn(Command::new(BINARY).args(["-l", "127.0.0.1:0"]).args(args))
    }

    /// Runs a command that starts a server, and waits for the line that says where it listens.
    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let log = Arc::new(Mutex::new(String::new()));
        let written = Arc::clone(&log);
        let reader = thread::spawn(move || {
            for line in stderr.split(b'\n').map_while(Result::ok) {
                *written.lock().unwrap() += &format!("{}\n", String::from_utf8_lossy(&line));
            }
        });
        let addresses = Vec::new();
        let mut server = Self { child, log, addresses };
        wait_until("the server listens", || {
            let (ended, log) = (reader.is_finished(), server.log());
            assert!(!ended || log.contains(" listening on "), "the server ended:\n{log}");
            log.contains(" listening on ")
        });
        let log = server.log();
        let line = log.lines().find(|line| line.contains(" listening on ")).unwrap();
        let tcp = |word: &str| word.strip_prefix("tcp")?.split_once(':')?.1.parse().ok();
        server.addresses = line.split(' ').filter_map(tcp).collect();
        server
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.addresses[0])
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// A field of /proc/PID/status that is given in kilobytes, such as `VmHWM`, in bytes.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- the server's log ---\n{}", self.log());
        }
    }
}

pub struct Client {
    pub stream: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(stream) }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// The next line, without its end.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(self.stream.read_line(&mut line).unwrap(), 0, "the server closed the connection");
        line.trim_end().to_owned()
    }

    #[track_caller]
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Sends a command, adding the line's end, and returns the first line of the reply.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    /// Everything up to the end of the connection, however it ends.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut rest) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        rest
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) -> String {
        let value = value.as_ref();
        self.send([format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat());
        self.line()
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.send(format!("get {key}\r\n"));
        self.value()
    }

    /// Reads the reply to a `get` of one key.
    #[track_caller]
    pub fn value(&mut self) -> Option<Vec<u8>> {
        let line = self.line();
        if line == "END" {
            return None;
        }
        let len = line.split(' ').nth(3).and_then(|len| len.parse().ok());
        let value = self.bytes(len.unwrap_or_else(|| panic!("not a value: {line}")));
        assert_eq!(self.bytes(7), b"\r\nEND\r\n");
        Some(value)
    }

    /// `group` is empty for the general stats.
    pub fn stats(&mut self, group: &str) -> BTreeMap<String, String> {
        self.send(format!("stats {group}\r\n"));
        let lines = std::iter::repeat_with(|| self.line()).take_while(|line| line != "END");
        let pair = |line: String| match line.split(' ').collect::<Vec<_>>()[..] {
            ["STAT", name, value] => (name.to_owned(), value.to_owned()),
            _ => panic!("not a stat: {line}"),
        };
        lines.map(pair).collect()
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats("")[name].parse().unwrap()
    }
}
