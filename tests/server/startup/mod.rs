//! Tests of the real binary as an operator meets it: starting, failing to start, and stopping.
//!
//! Where the outcome depends on being root, a test asserts both outcomes, so it checks something
//! whichever user runs it.

mod activation;
mod check_config;
mod daemon;
mod deployment;
mod drop_in;
mod reload;

use std::collections::BTreeMap;
use std::fs;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::{self, UnixDatagram};
use std::path::Path;
use std::process::{Command, Output};

use crate::common::{BINARY, PATIENCE, ServerProcess, confine, run_to_end};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::Signal;
use nix::unistd::{Pid, User, geteuid};
use tempfile::tempdir;

const FREE_PORT: [&str; 2] = ["-l", "127.0.0.1:0"];

/// Runs the server in `dir` with the arguments in `line`, until it ends and its output is closed.
fn run_in(dir: &Path, line: &str) -> Output {
    run_to_end(Command::new(BINARY).current_dir(dir).args(line.split(' ')))
}

/// Runs a command that must fail, and returns its message.
#[track_caller]
fn refusal_in(dir: &Path, line: &str) -> String {
    let output = run_in(dir, line);
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{line}: {message}");
    message
}

#[track_caller]
fn assert_refused(line: &str, expected: &str) {
    let message = refusal_in(tempdir().unwrap().path(), line);
    assert!(message.contains(expected), "{line}: {message}");
}

/// Starts a server from a shell that has run `ulimit` with these arguments.
fn start_under_ulimit(ulimit: &str, args: &[&str]) -> ServerProcess {
    let script = format!("ulimit {ulimit} && exec \"$@\"");
    ServerProcess::spawn(
        Command::new("sh")
            .args(["-c", &script, "sh", BINARY])
            .args(FREE_PORT)
            .args(args),
    )
}

/// Returns the words that follow `label` on its line of the file /proc/PID/`file`.
fn proc_line(pid: u32, file: &str, label: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
    let rest = text
        .lines()
        .find_map(|line| line.strip_prefix(label))
        .unwrap();
    rest.split_whitespace().map(str::to_owned).collect()
}

fn open_file_limit(server: &ServerProcess) -> u64 {
    proc_line(server.pid(), "limits", "Max open files")[0]
        .parse()
        .unwrap()
}

#[test]
fn a_pid_file_that_is_a_link_or_cannot_be_written_is_warned_of_and_the_server_serves() {
    let dir = tempdir().unwrap();
    fs::write(dir.path().join("precious"), "kept").unwrap();
    symlink("precious", dir.path().join("link")).unwrap();
    for path in ["link", "missing/pid", "/dev/null/pid", "."] {
        let warning = format!("cannot write the pid file {path}");
        let checked = run_in(dir.path(), &format!("--check-config -P {path}"));
        assert!(
            checked.status.success() && String::from_utf8_lossy(&checked.stderr).contains(&warning)
        );
        let mut command = ServerProcess::command(&["-P", path]);
        command.env("MEMCACHED_PORT_FILENAME", "missing/ports");
        let server = ServerProcess::spawn(command.current_dir(dir.path()));
        assert!(server.log().contains(&warning) && server.log().contains("missing/ports"));
        assert_eq!(server.connect().set("key", "value"), "STORED");
    }
    assert_eq!(
        fs::read_to_string(dir.path().join("precious")).unwrap(),
        "kept"
    );
}

#[test]
fn a_port_that_another_program_holds_is_an_error() {
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = holder.local_addr().unwrap();
    assert_refused(
        &format!("-l {address}"),
        &format!("{address}: the address is already in use"),
    );
}

#[test]
fn a_second_server_on_a_data_directory_touches_none_of_the_firsts_files() {
    let dir = tempdir().unwrap();
    let args = ["--data-dir", ".", "--journal", "-P", "pid"];
    let first = ServerProcess::spawn(ServerProcess::command(&args).current_dir(dir.path()));
    let files = || -> BTreeMap<_, _> {
        let paths = fs::read_dir(dir.path())
            .unwrap()
            .map(|entry| entry.unwrap().path());
        let state = |path: &Path| {
            let metadata = fs::metadata(path).unwrap();
            (
                metadata.ino(),
                metadata.modified().unwrap(),
                fs::read(path).unwrap(),
            )
        };
        paths.map(|path| (path.clone(), state(&path))).collect()
    };
    let before = files();
    assert_eq!(
        before[&dir.path().join("pid")].2,
        format!("{}\n", first.pid()).as_bytes()
    );
    for more in ["", " -d", " -P other"] {
        let line = format!("-l 127.0.0.1:0 {}{more}", args.join(" "));
        let message = refusal_in(dir.path(), &line);
        assert!(message.contains("another process has locked"), "{message}");
        assert!(files() == before, "{line}");
    }
}

#[test]
fn more_memory_than_there_is_is_refused_with_both_numbers() {
    let message = refusal_in(Path::new("/"), "-l 127.0.0.1:0 -m 512T");
    let numbers: Vec<u64> = message
        .split(' ')
        .filter_map(|word| word.parse().ok())
        .collect();
    let machine_mb = proc_line(std::process::id(), "../meminfo", "MemTotal:")[0]
        .parse::<u64>()
        .unwrap()
        >> 10;
    assert!(
        matches!(numbers[..], [536_870_912, allowed] if allowed <= machine_mb),
        "{message}"
    );
    assert!(message.contains("--lazy-memory"), "{message}");
}

#[test]
fn memory_is_taken_at_start_unless_it_is_lazy() {
    assert!(ServerProcess::start(&["-m", "128"]).settled_memory_bytes("VmRSS") >= 120 << 20);
    let lazy = ServerProcess::start(&["-m", "1G", "-t", "1", "--lazy-memory"]);
    assert_eq!(lazy.connect().set("key", "value"), "STORED");
    assert!(lazy.memory_bytes("VmRSS") < 64 << 20);
}

#[test]
fn threads_are_pinned_to_a_core_each_unless_that_is_turned_off() {
    let loop_cores = |server: &ServerProcess| -> Vec<String> {
        let loops = (server.threads().into_iter()).filter(|it| it.name().starts_with("loop-"));
        loops
            .map(|it| it.field("Cpus_allowed_list").concat())
            .collect()
    };
    let mask = sched_getaffinity(Pid::this()).unwrap();
    let allowed = (0..CpuSet::count()).filter(|&cpu| mask.is_set(cpu).unwrap());
    let allowed: Vec<_> = allowed.map(|cpu| cpu.to_string()).collect();
    let threads = allowed.len().to_string();

    let mut pinned = loop_cores(&ServerProcess::start(&["-t", &threads]));
    pinned.sort_by_key(|core| core.parse::<usize>().unwrap());
    assert_eq!(pinned, allowed);
    let free = ServerProcess::start(&["-t", &threads, "--disable-pinning"]);
    let all_cores = proc_line(free.pid(), "status", "Cpus_allowed_list:").concat();
    assert_eq!(loop_cores(&free), vec![all_cores; allowed.len()]);
}

#[test]
fn each_stopping_signal_ends_the_server_cleanly() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGUSR1] {
        let mut server = ServerProcess::start(&[]);
        let mut client = server.connect();
        assert_eq!(client.set("key", "value"), "STORED");
        server.signal(signal);
        assert_eq!(server.wait().code(), Some(0), "{signal}");
        assert_eq!(client.rest(), b"");
    }
}

#[test]
fn a_hangup_does_not_stop_the_server() {
    let mut server = ServerProcess::start(&[]);
    server.signal(Signal::SIGHUP);
    assert_eq!(server.connect().set("key", "value"), "STORED");
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(0));
    server.wait_for_log("stopping on SIGTERM");
}

#[test]
fn root_alone_is_warned_about_running_as_root() {
    let log = ServerProcess::start(&[]).log();
    assert_eq!(
        log.contains("running as root"),
        geteuid().is_root(),
        "{log}"
    );
}

#[test]
fn root_becomes_the_user_in_every_thread_and_anyone_else_is_warned() {
    if !geteuid().is_root() {
        assert!(
            ServerProcess::start(&["-u", "root"])
                .log()
                .contains("-u root has no effect")
        );
        return;
    }
    assert_refused("-l 127.0.0.1:0 -u no-such-user", "there is no such user");

    let dir = tempdir().unwrap();
    let socket = dir.path().join("socket");
    let mut command = ServerProcess::command(&["-u", "nobody", "-s", socket.to_str().unwrap()]);
    // The server inherits this group, and has to drop it.
    let server = ServerProcess::spawn(confine::join_group(&mut command, 4));
    assert_eq!(server.connect().set("key", "value"), "STORED");

    let nobody = User::from_name("nobody").unwrap().unwrap();
    for thread in server.threads() {
        assert_eq!(thread.field("Uid"), vec![nobody.uid.to_string(); 4]);
        assert_eq!(thread.field("Gid"), vec![nobody.gid.to_string(); 4]);
        assert!(thread.field("Groups").is_empty());
    }
    let socket = fs::metadata(socket).unwrap();
    assert_eq!(
        (socket.uid(), socket.gid()),
        (nobody.uid.as_raw(), nobody.gid.as_raw())
    );
}

#[test]
fn root_takes_the_group_that_is_named_and_anyone_else_is_warned() {
    let server = ServerProcess::start(&["-u", "nobody", "--group", "4242"]);
    if geteuid().is_root() {
        assert_eq!(proc_line(server.pid(), "status", "Gid:"), ["4242"; 4]);
        assert_refused("-l 127.0.0.1:0 -u nobody --group no-such", "no such group");
    } else {
        assert!(server.log().contains("--group 4242 has no effect"));
    }
}

#[test]
fn the_open_file_limit_is_raised_to_fit_the_connections() {
    let server = start_under_ulimit("-Sn 64", &["-c", "500", "-t", "1"]);
    assert!(open_file_limit(&server) > 500);
    let mut clients: Vec<_> = (0..100).map(|_| server.connect()).collect();
    assert_eq!(clients[99].set("key", "value"), "STORED");
}

#[test]
fn a_hard_limit_on_open_files_is_raised_or_explained() {
    let server = start_under_ulimit("-n 64", &["-c", "500", "-t", "1"]);
    let explained = server.log().contains("open files, but the limit is 64");
    assert_eq!(
        explained,
        open_file_limit(&server) < 500,
        "{}",
        server.log()
    );
}

#[test]
fn core_dumps_are_allowed_or_the_limit_is_explained() {
    let hard_limit = &proc_line(std::process::id(), "limits", "Max core file size")[1];
    if hard_limit == "0" && !geteuid().is_root() {
        assert_refused("-l 127.0.0.1:0 -r", "the hard limit is 0");
    } else {
        let server = start_under_ulimit("-Sc 0", &["-r"]);
        assert_ne!(
            proc_line(server.pid(), "limits", "Max core file size")[0],
            "0"
        );
    }
}

#[test]
fn a_supervisor_hears_of_readiness_and_of_the_stop() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("notify");
    let name = path.to_str().unwrap();
    let sockets = [
        (name.to_owned(), net::SocketAddr::from_pathname(name)),
        (
            format!("@{name}"),
            net::SocketAddr::from_abstract_name(name),
        ),
    ];
    for (variable, address) in sockets {
        let supervisor = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        supervisor.set_read_timeout(Some(PATIENCE)).unwrap();
        let next_message = || {
            let mut message = [0; 256];
            let len = supervisor.recv(&mut message).unwrap();
            String::from_utf8(message[..len].to_vec()).unwrap()
        };
        let server = ServerProcess::spawn(
            Command::new(BINARY)
                .args(FREE_PORT)
                .env("NOTIFY_SOCKET", variable),
        );
        assert_eq!(
            next_message(),
            format!("READY=1\nMAINPID={}\n", server.pid())
        );
        server.signal(Signal::SIGTERM);
        assert_eq!(next_message(), "STOPPING=1\n");
    }
}

#[test]
fn memcacheds_config_file_serves_under_a_supervisor_with_flags_on_top() {
    let dir = tempdir().unwrap();
    let file = dir.path().join("memcached.conf");
    let debian =
        "-d\nlogfile /missing/log\n-P /missing/pid\n-m 16\n-c 77\n-l 127.0.0.1\n-p 11211\n";
    fs::write(&file, debian).unwrap();
    let server = ServerProcess::start(&[
        "--config",
        file.to_str().unwrap(),
        "--supervised",
        "-m",
        "8",
    ]);
    let settings = server.connect().stats("settings");
    assert_eq!(settings["maxconns"], "77");
    assert_eq!(settings["maxbytes"], (8 << 20).to_string());
    assert_eq!(settings["inter"], server.addresses[0].to_string());
}

#[test]
fn stats_settings_shows_what_commands_have_changed_and_the_size_of_flags() {
    let server = ServerProcess::start(&["-m", "8", "--io", "epoll"]);
    let mut client = server.connect();
    for command in ["verbosity 1", "cache_memlimit 16", "slabs automove 2"] {
        assert_eq!(client.ask(command), "OK");
    }
    let settings = client.stats("settings");
    let names = [
        "verbosity",
        "maxbytes",
        "slab_automove",
        "io_backend",
        "client_flags_size",
    ];
    assert_eq!(
        names.map(|name| &settings[name]),
        ["1", "16777216", "2", "epoll", "4"]
    );
}

#[test]
fn very_verbose_prints_the_size_classes_as_memcached_does() {
    let log = ServerProcess::start(&["-vv", "-f", "2"]).log();
    let mut sizes = Vec::new();
    for (id, line) in (1..).zip(log.lines().filter(|line| line.starts_with("slab class"))) {
        let size: u32 = line.split_whitespace().nth(5).unwrap().parse().unwrap();
        let per_page = (1 << 20) / size;
        assert_eq!(
            line,
            format!("slab class {id:3}: chunk size {size:9} perslab {per_page:7}")
        );
        sizes.push(size);
    }
    assert_eq!(sizes[2], 2 * sizes[1], "{log}");
    assert!(!ServerProcess::start(&["-v"]).log().contains("slab class"));
}

#[test]
fn options_without_effect_warn_once_each_and_the_server_runs() {
    let server = ServerProcess::start(&["-L", "-o", "modern,hashpower=20", "-L", "-o", "modern"]);
    for option in ["-L", "-o modern", "-o hashpower"] {
        assert_eq!(
            server
                .log()
                .matches(&format!("{option} has no effect"))
                .count(),
            1
        );
    }
    assert_eq!(server.connect().set("key", "value"), "STORED");
}

#[test]
fn refused_and_mistyped_options_stop_the_start() {
    assert_refused(
        "-l 127.0.0.1:0 -d -o proxy_config=x",
        "-o proxy_config is not supported",
    );
    assert_refused("-l 127.0.0.1:0 --theads 2", "'--threads'");
}
