//! Upgrades that are refused or fail, and processes that are killed in the middle of one.

use std::fs;
use std::io::{BufRead, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use nix::sys::signal::Signal;

use super::{
    Installation, assert_holds, fill, is_running, on_both_drivers, signal, stat_field, value_of,
};
use crate::common::{BINARY, Client, ServerProcess, run_to_end, wait_until};

const REFUSED: &str = "not upgrading, and serving on";

#[track_caller]
fn assert_refused(site: &Installation, reason: &str) {
    site.upgrade_until(REFUSED);
    let log = site.server.log();
    let line = log.lines().rfind(|line| line.contains(REFUSED)).unwrap();
    assert!(line.contains(reason), "{line}");
    assert_eq!(site.serving_pid(), site.server.pid());
}

#[test]
fn after_a_bad_config_or_binary_the_old_process_serves_on_and_says_why() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!("--metrics {}", taken.local_addr().unwrap());
    on_both_drivers(|io| {
        let site = Installation::start(io, "-s DIR/socket");
        let mut client = site.connect();
        assert_eq!(client.set("key", "value"), "STORED");
        for (options, reason) in [
            ("--no-such-flag", "no-such-flag"),
            ("-m 100000000", "-m asks for"),
            ("-Z -o ssl_chain_cert=DIR/missing", "missing"),
            (&taken, "cannot listen on"),
            (
                "--data-dir DIR/data",
                "--data-dir has changed, which needs a restart",
            ),
        ] {
            site.configure(&format!("-s DIR/socket {options}"));
            assert_refused(&site, reason);
        }
        site.configure("-s DIR/socket");
        for (script, reason) in [
            ("exit 3", "exit status: 3"),
            ("kill -SEGV $$", "SIGSEGV"),
            (
                "echo this is not a hand-over >&0",
                "the other process has gone",
            ),
            (
                &format!("{BINARY} \"$@\"; exit"),
                "a wrapper script must use exec",
            ),
        ] {
            site.install_script(script);
            assert_refused(&site, reason);
        }
        fs::remove_file(site.path("ringcached")).unwrap();
        assert_refused(&site, "No such file");
        std::os::unix::fs::symlink(BINARY, site.path("ringcached")).unwrap();
        site.upgrade();
        assert_eq!(client.get("key").unwrap(), b"value");
        assert!(site.path("socket").exists());
    });
}

#[test]
fn a_new_binary_that_hangs_does_not_keep_the_server_from_stopping() {
    let mut site = Installation::start("auto", "");
    site.install_script("exec sleep 1000");
    site.upgrade_until("upgrading to");
    assert_eq!(site.connect().ask("mn"), "MN");
    site.server.signal(Signal::SIGTERM);
    assert!(site.server.wait().success());
    assert_eq!(site.pids(), []);
}

#[test]
fn an_upgrade_is_refused_while_the_cache_warms_from_another_server() {
    let source = ServerProcess::start(&[]);
    let site = Installation::start(
        "auto",
        &format!("--warm-from {} --warm-rate 0", source.addresses[0]),
    );
    assert_refused(&site, "still warming");
}

#[test]
fn a_process_that_no_server_has_started_cannot_ask_for_a_hand_over() {
    let mut command = Command::new(BINARY);
    let output = run_to_end(command.env("RINGCACHED_HANDOVER", "1"));
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && message.contains("send SIGUSR2"),
        "{message}"
    );
}

/// Waits until a process has stopped itself at the step that `RINGCACHED_STOP_AT` names, and
/// returns its process id.
pub fn stopped_process(site: &Installation) -> u32 {
    let is_stopped = |&pid: &u32| stat_field(pid, 0).is_some_and(|state| state == "T");
    let mut stopped = None;
    wait_until("a process has reached the step", || {
        stopped = site.pids().into_iter().find(is_stopped);
        stopped.is_some()
    });
    stopped.unwrap()
}

/// Sends `request` and returns the first line of the reply, or `None` if the connection fails.
fn try_ask(client: &mut Client, request: &str) -> Option<String> {
    (client
        .stream
        .get_mut()
        .write_all(format!("{request}\r\n").as_bytes()))
    .ok()?;
    let mut line = String::new();
    client
        .stream
        .read_line(&mut line)
        .ok()
        .filter(|&len| len > 0)?;
    Some(line.trim_end().to_owned())
}

const ITEMS: u64 = 2000;
const CHANGED: u64 = 100;

/// Deletes the first items, one at a time, for as long as the connection lasts. Returns how many
/// deletes were answered.
fn delete_some(mut client: Client) -> u64 {
    let is_answered = |number: &u64| try_ask(&mut client, &format!("delete {number}")).is_some();
    (0..CHANGED).take_while(is_answered).count() as u64
}

fn kill_at(io: &'static str, step: &str, kills_successor: bool, options: &str) {
    let context = format!("{io}, {step}, kills_successor={kills_successor}, {options}");
    let mut site = Installation::start_with(io, &format!("-t 2 -m 16 {options}"), |command| {
        command.env("RINGCACHED_STOP_AT", step);
    });
    let (mut client, old) = (site.connect(), site.server.pid());
    fill(&mut client, 0..ITEMS, 200);
    site.server.signal(Signal::SIGUSR2);
    stopped_process(&site);
    let new = site.pids().into_iter().find(|&pid| pid != old).unwrap();
    let deleter = std::thread::spawn(|| delete_some(client));
    let (victim, survivor) = if kills_successor {
        (new, old)
    } else {
        (old, new)
    };
    signal(victim, Signal::SIGKILL);
    wait_until("the victim has died", || !is_running(victim));

    // Wait until the surviving process either serves, with no more items to come, or ends.
    let mut serving = None;
    wait_until("what is left has settled", || {
        signal(survivor, Signal::SIGCONT);
        serving = TcpStream::connect(site.server.addresses[0])
            .ok()
            .and_then(|stream| {
                stream
                    .set_read_timeout(Some(std::time::Duration::from_millis(200)))
                    .unwrap();
                let mut client = Client::over(stream);
                try_ask(&mut client, "mn").filter(|_| options.is_empty() || kills_successor)
            });
        serving.is_some() || !is_running(survivor) || site.count_in_log("copy is complete") > 0
    });
    let deleted = deleter.join().unwrap();
    let is_before_halt = ["Spawned", "Offered", "Prepared"].contains(&step);
    if kills_successor && is_before_halt {
        assert_eq!((serving.is_some(), deleted), (true, CHANGED), "{context}");
    } else if options.is_empty() {
        let has_taken_over = ["Inherited", "Moved", "Filling", "Drained"].contains(&step);
        assert_eq!(
            serving.is_some(),
            !kills_successor && has_taken_over,
            "{context}"
        );
    }
    if !options.is_empty() {
        site.crash_and_restart();
    } else if serving.is_none() {
        return;
    }
    let mut client = site.connect();
    client.wait_for_stat("warming", |warming| warming == 0);
    for number in 0..deleted {
        assert_eq!(client.get(&number.to_string()), None, "{context}: {number}");
    }
    if !options.is_empty() || kills_successor {
        return assert_holds(&mut client, CHANGED..ITEMS, 200);
    }
    for number in CHANGED..ITEMS {
        let value = client.get(&number.to_string());
        assert!(
            value.is_none_or(|it| it == value_of(number, 200)),
            "{context}: {number}"
        );
    }
}

#[test]
fn whichever_process_is_killed_at_whichever_step_no_old_value_is_served_and_the_journal_is_whole() {
    const STEPS: [&str; 9] = [
        "Spawned",
        "Offered",
        "Prepared",
        "Halted",
        "Released",
        "Inherited",
        "Moved",
        "Filling",
        "Drained",
    ];
    on_both_drivers(|io| {
        for step in STEPS {
            for options in ["", "--data-dir DIR/data --journal"] {
                kill_at(io, step, true, options);
                kill_at(io, step, false, options);
            }
        }
    });
}
