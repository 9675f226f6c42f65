//! Compares `--check-config` with a real start: what it prints, what it warns of and what it
//! refuses.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use nix::unistd::geteuid;
use tempfile::tempdir;

use super::{assert_refused, refusal_in, run_in};
use crate::common::ServerProcess;

#[test]
fn check_config_prints_what_the_server_reports_without_taking_its_port() {
    let server = ServerProcess::start(&["-m", "8", "-c", "77", "-M"]);
    let address = server.addresses[0];
    let output = run_in(
        Path::new("/"),
        &format!("--check-config -l {address} -m 8 -c 77 -M -L"),
    );
    assert!(output.status.success(), "{output:?}");
    assert!(
        String::from_utf8(output.stderr)
            .unwrap()
            .contains("-L has no effect")
    );

    let report = String::from_utf8(output.stdout).unwrap();
    let running = server.connect().stats("settings");
    for name in [
        "maxbytes",
        "maxconns",
        "evictions",
        "tcpport",
        "inter",
        "num_threads",
    ] {
        let line = format!("{name} {}", running[name]);
        assert!(
            report.lines().any(|printed| printed == line),
            "{line} is not in:\n{report}"
        );
    }
}

#[test]
fn check_config_fails_where_a_start_would() {
    let dir = tempdir().unwrap();
    fs::write(dir.path().join("conf"), "-m 8\n-c many\n").unwrap();
    assert!(refusal_in(dir.path(), "--check-config --config conf").contains("conf, line 2"));
    assert_refused("--check-config -m 512T", "--lazy-memory");
    assert_refused(
        "--check-config -Z -o ssl_chain_cert=missing.pem",
        "missing.pem",
    );
}

#[test]
fn check_config_and_a_start_fail_alike_and_the_check_makes_no_file() {
    let dir = tempdir().unwrap();
    fs::write(dir.path().join("file"), "someone's notes").unwrap();
    symlink("file", dir.path().join("link")).unwrap();
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let same_port = format!("-l 127.0.0.1:{port} --metrics {port}");
    let long_socket = format!("-s {}", "s".repeat(120));
    let mut cases = vec![
        (
            "--logfile missing/log",
            "cannot open the log file missing/log",
        ),
        ("--logfile .", "cannot open the log file ."),
        ("-s missing/socket", "cannot listen on unix:missing/socket"),
        ("-s file", "is not a socket"),
        (&long_socket, "cannot listen on unix:"),
        ("--data-dir file/data", "cannot write in file/data"),
        ("-e missing/memory", "cannot write in missing"),
        ("-e link", "link is not a regular file"),
        ("-e file", "file is not"),
        (&same_port, &same_port[3..same_port.find(" --").unwrap()]),
    ];
    if geteuid().is_root() {
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        cases.push(("-u no-such-user", "there is no such user"));
        cases.push(("-u nobody --data-dir data", "cannot write in data as user"));
    }
    for command in ["--check-config -l 127.0.0.1:0", "-l 127.0.0.1:0"] {
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2);
        for (options, cause) in &cases {
            let message = refusal_in(dir.path(), &format!("{command} {options}"));
            assert!(message.contains(cause), "{command} {options}: {message}");
        }
    }
}

#[test]
fn check_config_passes_files_that_a_start_would_make_without_making_them() {
    let dir = tempdir().unwrap();
    let output = run_in(
        dir.path(),
        "--check-config -P pid --logfile log -s socket --data-dir new/data",
    );
    assert!(output.status.success(), "{output:?}");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn check_config_warns_where_memcached_would_be_open_to_other_clients() {
    let dir = tempdir().unwrap();
    for (options, loopback_only, extra_port) in [
        ("-m 8", true, false),
        ("-l 127.0.0.1", false, false),
        ("-s socket", false, false),
        ("-s socket -l 127.0.0.1", false, true),
    ] {
        let output = run_in(dir.path(), &format!("--check-config {options}"));
        assert!(output.status.success(), "{output:?}");
        let warnings = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            warnings.contains("only loopback is served"),
            loopback_only,
            "{options}"
        );
        assert_eq!(
            warnings.contains("memcached keeps shut"),
            extra_port,
            "{options}"
        );
    }
}
