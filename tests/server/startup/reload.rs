//! SIGHUP: files that change under a running server.

use std::fs;

use nix::sys::signal::Signal;
use tempfile::tempdir;

use crate::common::{Client, ServerProcess, on_both_drivers, wait_until};

fn logs_in(client: &mut Client, login: &str) -> bool {
    client.set("login", login) == "STORED"
}

/// Sends SIGHUP, and waits for one more line with `text` in the log.
fn hang_up(server: &ServerProcess, text: &str) {
    let before = server.log().matches(text).count();
    server.signal(Signal::SIGHUP);
    wait_until(text, || server.log().matches(text).count() > before);
}

#[test]
fn a_hangup_takes_a_good_auth_file_and_keeps_the_old_logins_over_a_bad_one() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("logins");
    fs::write(&path, "ann:old\n").unwrap();
    on_both_drivers(&["-Y", path.to_str().unwrap()], |server| {
        let mut early = server.connect();
        assert!(logs_in(&mut early, "ann old"));
        for bad in ["", "bob:new\nno colon\n"] {
            fs::write(&path, bad).unwrap();
            hang_up(server, "keeping the old logins");
            assert!(logs_in(&mut server.connect(), "ann old"));
            assert!(!logs_in(&mut server.connect(), "bob new"));
        }
        fs::write(&path, "bob:new\n").unwrap();
        hang_up(server, "reloaded the logins");
        assert!(logs_in(&mut server.connect(), "bob new"));
        assert!(!logs_in(&mut server.connect(), "ann old"));
        assert_eq!(early.ask("mn"), "MN");
        fs::write(&path, "ann:old\n").unwrap();
    });
}

#[test]
fn a_hangup_reads_the_sasl_file_again() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("logins");
    fs::write(&path, "chat@localhost:old\n").unwrap();
    let server =
        ServerProcess::spawn(ServerProcess::command(&["-S"]).env("MEMCACHED_SASL_PWDB", &path));
    fs::write(&path, "chat@localhost:new\n").unwrap();
    hang_up(&server, "reloaded the logins");
    assert!(logs_in(&mut server.connect(), "chat@localhost new"));
    assert!(!logs_in(&mut server.connect(), "chat@localhost old"));
}

/// A server process that is killed on drop. `ServerProcess` cannot be used for a server with
/// `--logfile`, because it reads the log from standard error.
struct Running(std::process::Child);

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn a_hangup_reopens_the_log_or_else_goes_on_in_the_old_file() {
    let dir = tempdir().unwrap();
    let (log, rotated) = (dir.path().join("log"), dir.path().join("log.1"));
    let mut command = ServerProcess::command(&["--logfile", log.to_str().unwrap()]);
    let server = Running(command.spawn().unwrap());
    let pid = nix::unistd::Pid::from_raw(server.0.id() as i32);
    let await_line = |path, text| {
        wait_until(text, || {
            fs::read_to_string(path).is_ok_and(|log| log.contains(text))
        });
    };
    await_line(&log, "listening on");
    fs::rename(&log, &rotated).unwrap();
    fs::create_dir(&log).unwrap();
    nix::sys::signal::kill(pid, Signal::SIGHUP).unwrap();
    await_line(&rotated, "keeping the old log file");
    fs::remove_dir(&log).unwrap();
    nix::sys::signal::kill(pid, Signal::SIGHUP).unwrap();
    await_line(&log, "reloaded the log file");
}

/// The key under which older ElastiCache clients look for the node list.
const OLD_KEY: &str = "AmazonElastiCache:cluster";

/// Sends `config get cluster`, checks the framing of the reply, and returns its version and its
/// nodes.
fn cluster(client: &mut Client) -> (u64, String) {
    let head = client.ask("config get cluster");
    let len = head.strip_prefix("CONFIG cluster 0 ").expect(&head);
    let value = String::from_utf8(client.bytes(len.parse().unwrap())).unwrap();
    assert_eq!([client.line(), client.line()], ["", "END"]);
    let (version, nodes) = value.split_once('\n').unwrap();
    (version.parse().unwrap(), nodes.to_owned())
}

#[test]
fn the_node_list_follows_its_file_with_a_rising_version() {
    let dir = tempdir().unwrap();
    let (path, draft) = (dir.path().join("nodes"), dir.path().join("draft"));
    let install = |text: &str| {
        fs::write(&draft, text).unwrap();
        fs::rename(&draft, &path).unwrap();
    };
    let one = "# the first\nlocalhost:11211\n";
    install(one);
    on_both_drivers(&["--cluster-nodes", path.to_str().unwrap()], |server| {
        let mut client = server.connect();
        let first = cluster(&mut client);
        assert_eq!(first.1, "localhost|127.0.0.1|11211\n");
        hang_up(server, "reloaded the node list");
        assert_eq!(cluster(&mut client), first);
        for bad in ["", "localhost\n", "a|b:1\n", "127.0.0.1:1 127.0.0.1:2\n"] {
            install(bad);
            hang_up(server, "keeping the old node list");
            assert_eq!(cluster(&mut client), first);
        }
        install("localhost:11211\n[::1]:7\nlocalhost:11211\n");
        wait_until("the change is noticed", || cluster(&mut client) != first);
        let second = cluster(&mut client);
        assert_eq!(second.1, "localhost|127.0.0.1|11211 ::1|::1|7\n");
        assert!(second.0 > first.0);
        assert_eq!(client.ask("config get other"), "ERROR");
        let list = format!("{}\n{}", second.0, second.1);
        assert_eq!(client.get(OLD_KEY), Some(list.into()));
        assert_eq!(client.get("AmazonElastiCache:clusteR"), None);
        let (mut binary, value) = (
            server.connect(),
            format!("\0\0\0\0{}\n{}", second.0, second.1),
        );
        assert_eq!(binary.ask_binary(0x60, "other", b"body").0, 0x81);
        for (opcode, key) in [(0x60, "cluster"), (0x00, OLD_KEY)] {
            assert_eq!(
                binary.ask_binary(opcode, key, b""),
                (0, value.clone().into())
            );
        }
        install(one);
    });
}

#[test]
fn every_new_list_has_a_higher_version_after_quick_changes_and_at_a_restart() {
    let dir = tempdir().unwrap();
    let (path, mut versions) = (dir.path().join("nodes"), Vec::new());
    let install = |port: u16| {
        fs::write(dir.path().join("draft"), format!("127.0.0.1:{port}\n")).unwrap();
        fs::rename(dir.path().join("draft"), &path).unwrap();
    };
    for ports in [1..5, 5..6, 6..7] {
        install(ports.start);
        let server = ServerProcess::start(&["--cluster-nodes", path.to_str().unwrap()]);
        let mut client = server.connect();
        for port in ports {
            install(port);
            server.signal(Signal::SIGHUP);
            wait_until("the list is the new one", || {
                cluster(&mut client).1.ends_with(&format!("|{port}\n"))
            });
            versions.push(cluster(&mut client).0);
        }
    }
    assert!(versions.is_sorted_by(|a, b| a < b), "{versions:?}");
}

#[test]
fn a_bad_node_list_stops_the_start_and_without_one_the_command_is_unknown() {
    let dir = tempdir().unwrap();
    fs::write(dir.path().join("nodes"), "127.0.0.1:1\n127.0.0.1\n").unwrap();
    let message = super::refusal_in(dir.path(), "--cluster-nodes nodes --check-config");
    assert!(message.contains("nodes, line 2"), "{message}");
    let server = ServerProcess::start(&[]);
    assert_eq!(server.connect().ask("config get cluster"), "ERROR");
    assert_eq!(server.connect().get(OLD_KEY), None);
    assert_eq!(server.connect().ask_binary(0x60, "cluster", b"").0, 0x81);
}
