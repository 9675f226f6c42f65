//! What supervisors, init scripts and operators see of an upgrade.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::process::Command;

use nix::sys::signal::Signal;
use nix::unistd::{User, geteuid};
use tempfile::tempdir;

use super::{Installation, TAKEN_OVER, is_running, on_both_drivers, signal};
use crate::common::{BINARY, Client, PATIENCE, ServerProcess, activated, announce, wait_until};
use crate::host;

#[test]
fn a_parent_keeps_one_process_that_passes_signals_on_and_ends_as_the_server_does() {
    on_both_drivers(|io| {
        for (ending, status) in [(Signal::SIGTERM, 0), (Signal::SIGKILL, 128 + 9)] {
            let mut site = Installation::start(io, "--supervised --logfile DIR/ignored");
            site.upgrade();
            // The second upgrade is asked for while the first still moves items, and must wait for
            // it.
            site.upgrade_until(TAKEN_OVER);
            site.upgrade();
            wait_until("only two processes are left", || site.pids().len() == 2);
            let target = if ending == Signal::SIGTERM {
                site.server.pid()
            } else {
                site.serving_pid()
            };
            signal(target, ending);
            assert_eq!(site.server.wait().code(), Some(status));
            assert_eq!(site.pids(), []);
        }
    });
}

#[test]
fn killing_the_process_that_a_parent_knows_kills_the_server() {
    let site = Installation::start("auto", "--supervised");
    site.upgrade();
    site.server.signal(Signal::SIGKILL);
    wait_until("no process is left", || site.pids().is_empty());
}

#[test]
fn systemd_hears_of_the_new_main_process_before_the_old_one_exits() {
    let dir = tempdir().unwrap();
    let systemd = UnixDatagram::bind(dir.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let next_message = || {
        let mut message = [0; 100];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8(message[..len].to_vec()).unwrap()
    };
    let mut site = Installation::start_with("auto", "--supervised", |command| {
        command.env("NOTIFY_SOCKET", dir.path().join("notify"));
    });
    assert!(next_message().starts_with("READY=1"));
    site.upgrade();
    let pid = site.serving_pid();
    assert_eq!(next_message(), format!("MAINPID={pid}\n"));
    assert_eq!(next_message(), format!("READY=1\nMAINPID={pid}\n"));
    assert!(site.server.wait().success());
    assert_eq!(site.pids(), [pid]);
}

#[test]
fn a_supervisors_sockets_are_handed_on() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("socket");
    let sockets = [
        TcpListener::bind("127.0.0.1:0").unwrap().into(),
        UnixListener::bind(&path).unwrap().into(),
    ];
    let mut server = ServerProcess::spawn(&mut activated(sockets, &["-m", "8", "--supervised"]));
    assert_eq!(server.connect().set("key", "value"), "STORED");
    server.signal(Signal::SIGUSR2);
    server.wait_for_log(TAKEN_OVER);
    let mut local = Client::over(UnixStream::connect(&path).unwrap());
    assert_eq!(local.get("key").unwrap(), b"value");
    assert_eq!(
        server.connect().stats("settings")["inter"],
        server.addresses[0].to_string()
    );
    server.signal(Signal::SIGTERM);
    assert!(server.wait().success() && path.exists());
}

/// Kills the process that a pid file names, if a test has left one running.
struct PidFileGuard(std::path::PathBuf);

impl PidFileGuard {
    fn pid(&self) -> Option<u32> {
        fs::read_to_string(&self.0).ok()?.trim().parse().ok()
    }
}

impl Drop for PidFileGuard {
    fn drop(&mut self) {
        self.pid().inspect(|&pid| signal(pid, Signal::SIGKILL));
    }
}

#[test]
fn a_daemon_that_has_given_up_root_keeps_its_low_port_its_log_and_its_pid_file() {
    let is_root = geteuid().is_root();
    if !is_root {
        announce("an upgrade after -u, on a low port, is NOT being tested: that needs root");
    }
    on_both_drivers(|io| {
        // Run a copy of the binary, because other users may have no access to the build directory.
        let dir = tempdir().unwrap();
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        let copied = Command::new("cp")
            .arg(BINARY)
            .arg(dir.path().join("ringcached"))
            .status();
        assert!(copied.unwrap().success());
        let host = Ipv4Addr::new(
            127,
            fastrand::u8(1..),
            fastrand::u8(..),
            fastrand::u8(1..255),
        );
        let address = SocketAddr::from((host, if is_root { 911 } else { 21_911 }));
        let config =
            format!("-d\n-P pid\n--logfile log\n-u nobody\n-m 8\n--io {io}\n-l {address}\n");
        fs::write(dir.path().join("config"), config).unwrap();
        fs::set_permissions(dir.path().join("config"), fs::Permissions::from_mode(0o644)).unwrap();
        let daemon = PidFileGuard(dir.path().join("pid"));
        let mut command = Command::new("sh");
        command
            .args(["-c", "./ringcached --config config"])
            .current_dir(dir.path());
        assert!(command.status().unwrap().success());

        let mut client = Client::connect(address);
        assert_eq!(client.set("key", "value"), "STORED");
        for _ in 0..2 {
            let old = daemon.pid().unwrap();
            signal(old, Signal::SIGUSR2);
            wait_until("the old process has ended", || !is_running(old));
            let new = client.stat("pid") as u32;
            wait_until("the pid file names the new one", || {
                daemon.pid() == Some(new)
            });
            assert_eq!(client.get("key").unwrap(), b"value");
            assert_eq!(Client::connect(address).ask("mn"), "MN");
            if is_root {
                let status = fs::read_to_string(format!("/proc/{new}/status")).unwrap();
                let nobody = User::from_name("nobody").unwrap().unwrap().uid;
                assert!(
                    status.contains(&format!("Uid:\t{nobody}\t{nobody}")),
                    "{status}"
                );
            }
        }
        let log = || fs::read_to_string(dir.path().join("log")).unwrap();
        wait_until("every process has logged", || {
            log().matches(" listening on ").count() == 3
        });
    });
}

#[test]
fn the_new_process_interleaves_its_store_and_steers_the_connections_that_it_takes_over() {
    let (Some(cpus), nodes) = (host::two_cpus(), tempfile::tempdir().unwrap()) else {
        return;
    };
    for io in super::DRIVERS {
        let (options, fake) = ("-t 2 --metrics 0", |it: &mut Command| {
            host::fake_nodes(it, nodes.path(), cpus)
        });
        let site = host::on_cpus(&cpus, || Installation::start_with(io, options, fake));
        let mut clients = host::connect_from(cpus[1], &site.server, 10);
        for (flag, expected) in [("--steer-connections", [0, 10]), ("", [5, 5])] {
            // On loopback, the acknowledgement of a reply may arrive on the server's CPU. So send a
            // request without a reply, which makes each connection's last packet come from
            // `cpus[1]`.
            let quiet = |it: &mut Client| it.send("delete k noreply\r\n");
            host::on_cpus(&cpus[1..], || clients.iter_mut().for_each(quiet));
            site.configure(&format!("{options} {flag}"));
            site.upgrade_until(super::TAKEN_OVER);
            assert_eq!(host::loads(site.server.metrics_address()), expected);
            clients[0].wait_for_stat("warming", |warming| warming == 0);
            let pid = clients[0].stat("pid");
            host::assert_interleaved(pid as u32, &site.server.log());
        }
    }
}
