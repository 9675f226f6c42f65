//! Upgrades in place: SIGUSR2 replaces the process, and clients notice nothing.

mod connections;
mod failures;
mod files;
mod items;
mod process;

use std::fs;
use std::ops::Range;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use tempfile::{TempDir, tempdir_in};

use crate::common::client::storing;
use crate::common::{BINARY, Client, ServerProcess, values, wait_until};

const DRIVERS: [&str; 2] = ["auto", "epoll"];
const TAKEN_OVER: &str = "took over ";

/// A server whose binary and config file a test can replace. Dropping it kills all its processes.
struct Installation {
    server: ServerProcess,
    directory: TempDir,
    io: &'static str,
}

impl Installation {
    /// Starts a server with `options`, in which `DIR` stands for the installation's own folder.
    fn start(io: &'static str, options: &str) -> Self {
        Self::start_with(io, options, |_| {})
    }

    fn start_with(io: &'static str, options: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let directory = tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        symlink(BINARY, directory.path().join("ringcached")).unwrap();
        write_config(&directory, io, options);
        let mut command = command_in(&directory);
        adjust(&mut command);
        Self {
            server: ServerProcess::spawn(&mut command),
            directory,
            io,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn configure(&self, options: &str) {
        write_config(&self.directory, self.io, options);
    }

    /// Puts a shell script in the place of the binary.
    fn install_script(&self, script: &str) {
        let (draft, path) = (self.path("draft"), self.path("ringcached"));
        fs::write(&draft, format!("#!/bin/sh\n{script}\n")).unwrap();
        fs::remove_file(&path).unwrap();
        // Run a copy of the draft. Another test's child may have inherited the draft while it was
        // open for writing, and running the draft would then fail with ETXTBSY.
        assert!(
            Command::new("cp")
                .args([&draft, &path])
                .status()
                .unwrap()
                .success()
        );
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    fn connect(&self) -> Client {
        self.server.connect()
    }

    /// Returns the id of the process that is answering requests.
    fn serving_pid(&self) -> u32 {
        self.connect().stat("pid") as u32
    }

    fn count_in_log(&self, text: &str) -> usize {
        self.server.log().matches(text).count()
    }

    /// Sends SIGUSR2 to the first process, as a supervisor would, and waits for a new log line that
    /// contains `text`.
    #[track_caller]
    fn upgrade_until(&self, text: &str) {
        let before = self.count_in_log(text);
        self.server.signal(Signal::SIGUSR2);
        wait_until(&format!("the log says `{text}`"), || {
            self.count_in_log(text) > before
        });
    }

    /// Upgrades the server, and waits until the new process has every connection and every item.
    #[track_caller]
    fn upgrade(&self) {
        self.upgrade_until(TAKEN_OVER);
        self.connect()
            .wait_for_stat("warming", |warming| warming == 0);
    }

    /// Kills every process, and starts again on the same files.
    fn crash_and_restart(&mut self) {
        let pids = self.pids();
        self.kill_all();
        wait_until("all have ended", || {
            !pids.iter().any(|&pid| is_running(pid))
        });
        self.server = ServerProcess::spawn(&mut command_in(&self.directory));
    }

    /// Returns the ids of the live processes in the installation's process group.
    fn pids(&self) -> Vec<u32> {
        let group = Some(self.server.pid().to_string());
        let names = fs::read_dir("/proc").unwrap().map_while(Result::ok);
        let pids = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|&pid| is_running(pid) && stat_field(pid, 2) == group)
            .collect()
    }

    fn kill_all(&self) {
        let _ = killpg(Pid::from_raw(self.server.pid() as i32), Signal::SIGKILL);
    }
}

impl Drop for Installation {
    fn drop(&mut self) {
        self.kill_all();
    }
}

fn write_config(directory: &TempDir, io: &str, options: &str) {
    let options = format!("-l 127.0.0.1:0 --io {io} -t 3 -m 64 {options}");
    let options = options.replace("DIR", directory.path().to_str().unwrap());
    fs::write(
        directory.path().join("config"),
        options.replace(" -", "\n-"),
    )
    .unwrap();
}

fn command_in(directory: &TempDir) -> Command {
    let mut command = Command::new(directory.path().join("ringcached"));
    command.arg("--config").arg(directory.path().join("config"));
    command.env_remove("NOTIFY_SOCKET").process_group(0);
    command
}

/// Runs `test` for both drivers side by side.
fn on_both_drivers(test: impl Fn(&'static str) + Sync) {
    thread::scope(|scope| DRIVERS.map(|io| scope.spawn(|| test(io))).len());
}

/// Returns a field of /proc/PID/stat. Index 0 is the state, which follows the process's name.
fn stat_field(pid: u32, index: usize) -> Option<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(stat.rsplit_once(") ")?.1.split(' ').nth(index)?.to_owned())
}

/// Returns whether any thread of the process is alive. A process shows as a zombie once its first
/// thread has ended, but it keeps its files until its last thread has ended.
fn is_running(pid: u32) -> bool {
    let threads = stat_field(pid, 17).is_some_and(|threads| threads != "1" && threads != "0");
    threads || stat_field(pid, 0).is_some_and(|state| state != "Z" && state != "X")
}

fn signal(pid: u32, signal: Signal) {
    // The process may have ended by itself.
    let _ = kill(Pid::from_raw(pid as i32), signal);
}

/// Returns a value of about `mean_len` bytes. One value in 500 is instead large enough to be sent
/// from the store's own memory.
fn value_of(number: u64, mean_len: usize) -> Vec<u8> {
    let len = match number % 500 {
        7 => 100_000,
        _ => mean_len / 2 + (number * 7919) as usize % mean_len,
    };
    values::piece(&number.to_string(), number, len)
}

fn fill(client: &mut Client, numbers: Range<u64>, mean_len: usize) {
    for batch in Vec::from_iter(numbers).chunks(500) {
        let set = |&number: &u64| storing("set", &number.to_string(), &value_of(number, mean_len));
        client.send(batch.iter().flat_map(set).collect::<Vec<_>>());
        batch
            .iter()
            .for_each(|_| assert_eq!(client.line(), "STORED"));
    }
}

#[track_caller]
fn assert_holds(client: &mut Client, numbers: Range<u64>, mean_len: usize) {
    for batch in Vec::from_iter(numbers).chunks(500) {
        client.send(String::from_iter(
            batch.iter().map(|it| format!("get {it}\r\n")),
        ));
        for &number in batch {
            assert!(
                client.value() == Some(value_of(number, mean_len)),
                "item {number}"
            );
        }
    }
}

/// Runs `action` while three clients increment, add, delete and read, and check every reply. The
/// items with numbers below `filled` must already be stored.
fn under_load(site: &Installation, (filled, mean_len): (u64, usize), action: impl FnOnce()) {
    /// Sets the flag on drop, so that the load ends even if `action` panics.
    struct Raise<'a>(&'a AtomicBool);
    impl Drop for Raise<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_done = &AtomicBool::new(false);
    let work = |name: u64, mut client: Client| {
        let mut random = fastrand::Rng::with_seed(name);
        assert_eq!(client.set(&format!("count{name}"), "0"), "STORED");
        for round in (1u64..).take_while(|_| !is_done.load(Relaxed)) {
            let (new, old) = (format!("{name}:{round}"), format!("{name}:{}", round - 1));
            client.send(format!(
                "incr count{name} 1 noreply\r\nincr count{name} 1\r\n"
            ));
            client.send(format!(
                "add {new} 0 0 1\r\nx\r\ndelete {old}\r\nget {old}\r\n"
            ));
            assert_eq!(client.line(), (2 * round).to_string());
            assert_eq!(client.line(), "STORED");
            assert_eq!(
                client.line(),
                if round > 1 { "DELETED" } else { "NOT_FOUND" }
            );
            assert_eq!(client.value(), None);
            let number = random.u64(..filled);
            assert_holds(&mut client, number..number + 1, mean_len);
            // The first client reconnects in every round, so new connections are tested throughout.
            if name == 0 {
                client = site.connect();
            }
        }
    };
    thread::scope(|scope| {
        for name in 0..3 {
            let client = site.connect();
            scope.spawn(move || work(name, client));
        }
        let _done = Raise(is_done);
        action();
    });
}
