//! With the journal, nothing that was acknowledged is undone by a kill, or lost to a full disk.
//!
//! `RINGCACHED_KILLS` sets the number of kills in the seeded test, and `RINGCACHED_SEED` its seed.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write as _};
use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use crate::common::{
    BINARY, Client, PATIENCE, ServerProcess, ThreadStatus, number_from_env, wait_until,
};
use crate::model::{Contents, ModelWrite, dump, failed_start, fill, start_in, stop};
use crate::readiness::await_unready;
use fastrand::Rng;
use nix::sys::signal::Signal;
use tempfile::tempdir;

const CONNECTIONS: usize = 3;

/// Sends random writes until the server dies. Applies each acknowledged write to `acknowledged`,
/// and returns the writes that got no reply and so may or may not have happened.
fn write_until_killed(
    mut clients: Vec<Client>,
    rng: &mut Rng,
    acknowledged: &mut Contents,
) -> Vec<ModelWrite> {
    let mut in_doubt = Vec::new();
    while in_doubt.is_empty() {
        // Each connection has its own keys, and a flush is sent alone, so the order of the writes
        // to each key is known.
        let mut pipeline = |n| {
            (0..rng.usize(1..12))
                .map(|_| ModelWrite::draw(rng, &format!("c{n}:")))
                .collect()
        };
        let mut pipelines: Vec<Vec<ModelWrite>> = (0..CONNECTIONS).map(&mut pipeline).collect();
        if rng.u32(..150) == 0 {
            pipelines = vec![vec![ModelWrite::Flush]];
        }
        for (client, writes) in clients.iter_mut().zip(&pipelines) {
            let requests: String = writes.iter().map(ModelWrite::request).collect();
            // If the send fails, the replies will be missing, which is handled below.
            let _ = client.stream.get_mut().write_all(requests.as_bytes());
        }
        for (client, writes) in clients.iter_mut().zip(pipelines) {
            for write in writes {
                let mut reply = String::new();
                if client.stream.read_line(&mut reply).is_ok() && reply.ends_with('\n') {
                    assert!(!reply.contains("ERROR"), "{reply}");
                    write.apply(acknowledged);
                } else {
                    in_doubt.push(write);
                }
            }
        }
    }
    in_doubt
}

/// Asserts that each key holds what the acknowledged writes left, or what one of the unanswered
/// writes in `in_doubt` would have left.
fn check(found: &Contents, mut expected: Contents, in_doubt: &[ModelWrite]) {
    let differs = |expected: &Contents, key: &String| found.get(key) != expected.get(key);
    let mut wrong: Vec<_> = found.keys().chain(expected.keys()).cloned().collect();
    wrong.retain(|key| differs(&expected, key));
    for write in in_doubt {
        write.apply(&mut expected);
        wrong.retain(|key| differs(&expected, key));
    }
    assert!(
        wrong.is_empty(),
        "acknowledged writes to {wrong:?} were undone"
    );
}

/// Starts a server, and kills it `delay` after it begins to load. Returns true if the load had not
/// ended by then.
fn kill_while_loading(directory: &Path, args: &[&str], delay: Duration) -> bool {
    let mut command = Command::new(BINARY);
    command
        .args(["-l", "127.0.0.1:0", "--data-dir"])
        .arg(directory)
        .args(args);
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let began = log.any(|line| line.contains("loading "));
    thread::sleep(delay);
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(began, "the server did not start to load");
    !log.any(|line| line.contains("loaded "))
}

#[test]
fn no_kill_undoes_an_acknowledged_write() {
    let (kills, seed) = (
        number_from_env("RINGCACHED_KILLS").unwrap_or(8),
        number_from_env("RINGCACHED_SEED").unwrap_or(1),
    );
    let (directory, mut rng) = (tempdir().unwrap(), Rng::with_seed(seed));
    let (mut acknowledged, mut in_doubt) = (Contents::new(), Vec::new());
    let (mut compacting, mut loading, draft) = (0, 0, directory.path().join("snapshot.tmp"));
    for round in 0..=kills {
        let mut choose = |options: [&'static str; 2]| options[rng.usize(..2)];
        let (sync, io) = (choose(["second", "always"]), choose(["auto", "epoll"]));
        let (threads, memory) = (choose(["1", "3"]), choose(["24", "64"]));
        let args = [
            "--journal",
            "--journal-sync",
            sync,
            "--io",
            io,
            "-t",
            threads,
            "-m",
            memory,
            "-M",
        ];
        if round % 4 == 3 {
            let delay = Duration::from_micros(rng.u64(..3000));
            loading += u32::from(kill_while_loading(directory.path(), &args, delay));
        }
        let server = start_in(directory.path(), &args);
        let found = dump(&server)
            .into_iter()
            .map(|(key, (entry, _))| (key, entry))
            .collect();
        check(&found, acknowledged, &in_doubt);
        acknowledged = found;

        let clients = (0..CONNECTIONS).map(|_| server.connect()).collect();
        let (delay_us, mut writes) = (rng.u64(..), rng.fork());
        in_doubt = thread::scope(|scope| {
            let load = scope.spawn(|| write_until_killed(clients, &mut writes, &mut acknowledged));
            let (aims, deadline) = (round % 4 == 1, Instant::now() + PATIENCE);
            while aims && !draft.exists() && Instant::now() < deadline {
                thread::sleep(Duration::from_micros(100));
            }
            thread::sleep(Duration::from_micros(
                delay_us % if aims { 8000 } else { 150_000 },
            ));
            server.signal(Signal::SIGKILL);
            load.join().unwrap()
        });
        drop(server);
        compacting += u32::from(draft.exists());
    }
    println!(
        "{kills} kills under load, {compacting} of them in a compaction; {loading} more in a load"
    );
}

#[test]
fn what_was_evicted_and_then_changed_stays_gone() {
    let directory = tempdir().unwrap();
    let server = start_in(directory.path(), &["--journal", "-m", "64", "-t", "1"]);
    let mut client = server.connect();
    let keys = [
        "deleted",
        "touched",
        "replaced",
        "oversized",
        "prefix:key",
        "untouched",
    ];
    keys.iter()
        .for_each(|key| assert_eq!(client.set(key, "v".repeat(1000)), "STORED"));
    fill(&mut client, "filler", 12_000, 1000);
    assert_eq!(client.ask("cache_memlimit 8"), "OK");
    wait_until("memory is given back", || client.stat("bytes") < 8 << 20);
    fill(&mut client, "more", 8000, 1000);
    assert_eq!(client.ask("delete deleted"), "NOT_FOUND");
    assert_eq!(client.ask("touch touched -1"), "NOT_FOUND");
    assert_eq!(client.ask("replace replaced 0 0 1\r\nx"), "NOT_STORED");
    assert!(
        client
            .set("oversized", vec![b'x'; 2 << 20])
            .contains("too large")
    );
    assert_eq!(client.ask("flush_prefix prefix:"), "OK");
    drop(server);

    let server = start_in(directory.path(), &["--journal", "-m", "64"]);
    keys[..5]
        .iter()
        .for_each(|key| assert_eq!(server.connect().get(key), None, "{key}"));
}

#[test]
fn a_delayed_flush_that_has_fired_spares_later_writes() {
    let directory = tempdir().unwrap();
    let server = start_in(directory.path(), &["--journal", "-t", "3", "-m", "128"]);
    let mut client = server.connect();
    fill(&mut client, "early", 100, 10);
    assert_eq!(client.ask("flush_all 1"), "OK");
    wait_until("the flush is due", || client.get("early0").is_none());
    fill(&mut client, "late", 100, 10);
    let before = dump(&server);
    drop(server);
    assert_eq!(before.len(), 100);
    assert_eq!(
        dump(&start_in(directory.path(), &["--journal", "-t", "1"])),
        before
    );
}

#[test]
fn a_torn_tail_is_cut_and_reported() {
    let directory = tempdir().unwrap();
    let server = start_in(directory.path(), &["--journal"]);
    ["kept", "torn"]
        .iter()
        .for_each(|key| assert_eq!(server.connect().set(key, "x"), "STORED"));
    drop(server);
    let path = directory.path().join("journal.1");
    let bytes = fs::read(&path).unwrap();
    fs::write(&path, &bytes[..bytes.len() - 3]).unwrap();

    let server = start_in(directory.path(), &["--journal"]);
    assert!(server.log().contains("journal.1 has a torn tail"));
    server.connect().set("later", "x");
    drop(server);
    let server = start_in(directory.path(), &["--journal"]);
    assert!(dump(&server).into_keys().eq(["kept", "later"]));
}

#[test]
fn a_lost_journal_stops_the_start_also_when_the_snapshot_is_older_than_the_flag() {
    let directory = tempdir().unwrap();
    let server = start_in(directory.path(), &[]);
    server.connect().set("deleted", "x");
    stop(server);
    let server = start_in(directory.path(), &["--journal"]);
    assert_eq!(server.connect().ask("delete deleted"), "DELETED");
    drop(server);
    fs::remove_file(directory.path().join("journal.1")).unwrap();
    // The lock file also records the journal. Remove it, so that only the snapshot can show that a
    // journal is missing.
    fs::remove_file(directory.path().join("lock")).unwrap();
    let message = failed_start(&["--data-dir", directory.path().to_str().unwrap()]);
    assert!(message.contains("journal.1 is missing"), "{message}");
}

#[test]
fn disk_use_stays_within_five_times_the_memory() {
    let directory = tempdir().unwrap();
    let server = start_in(directory.path(), &["--journal", "-m", "8"]);
    let mut client = server.connect();
    for round in 0..100 {
        fill(&mut client, &format!("round{round}:"), 100, 10_000);
        let sizes = fs::read_dir(&directory)
            .unwrap()
            .filter_map(|entry| entry.ok()?.metadata().ok());
        assert!(sizes.map(|file| file.len()).sum::<u64>() < 5 * (8 << 20));
    }
    assert!(client.stat("journal_compactions") > 3);
}

#[test]
fn a_small_change_to_a_large_value_costs_about_its_own_size() {
    for args in [&["--journal"][..], &["--journal", "-C"]] {
        let directory = tempdir().unwrap();
        let server = start_in(directory.path(), args);
        let mut client = server.connect();
        client.set("log", "v".repeat(900_000));
        let bytes = client.stat("journal_bytes");
        client.send(
            "append log 0 0 1 noreply\r\na\r\nprepend log 0 0 1 noreply\r\np\r\nmd log I q\r\n"
                .repeat(100),
        );
        assert_eq!(client.ask("append log 0 0 1\r\n."), "STORED");
        assert!(client.stat("journal_bytes") < bytes + 301 * 100);
        let before = dump(&server);
        drop(server);
        assert_eq!(before["log"].0.value.len(), 900_201);
        assert!(dump(&start_in(directory.path(), args)) == before);
    }
}

#[allow(unsafe_code)]
fn limit_file_size(server: &ServerProcess, bytes: u64) {
    let limit = libc::rlimit {
        rlim_cur: bytes,
        rlim_max: libc::RLIM_INFINITY,
    };
    let (pid, unwanted) = (server.pid() as i32, std::ptr::null_mut());
    // SAFETY: the new limit outlives the call, and the pointer for the old one may be null.
    let status = unsafe { libc::prlimit(pid, libc::RLIMIT_FSIZE, &limit, unwanted) };
    assert_eq!(status, 0);
}

const REFUSAL: &str = "SERVER_ERROR cannot write the journal";

/// Asserts that writes are refused and reads are served until the limit on file size is lifted, and
/// that a kill after that loses nothing.
fn check_outage_and_recovery(server: ServerProcess, directory: &Path) {
    let mut client = server.connect();
    for command in [
        "add kept 0 0 1\r\ny",
        "cas kept 0 0 1 999999\r\ny",
        "touch kept 5",
    ] {
        assert_eq!(client.ask(command), REFUSAL);
    }
    assert_eq!(client.get("kept").unwrap(), b"1");
    assert_eq!(client.ask("mg kept s N30"), "HD s1");
    let large = format!("replace large 0 0 100000\r\n{}", "v".repeat(100_000));
    for command in [
        "set price 0 0 1\r\n2",
        "append list 0 0 1\r\n2",
        "incr count 1",
        &large,
    ] {
        assert_eq!(client.ask(command), REFUSAL);
        assert_eq!(client.get(command.split(' ').nth(1).unwrap()), None);
    }
    assert_eq!(client.stat("journal_failing"), 1);
    await_unready(server.metrics_address(), "cannot write the journal");

    limit_file_size(&server, libc::RLIM_INFINITY);
    wait_until("writes are taken again", || {
        client.set("later", "z") == "STORED"
    });
    assert_eq!(client.stat("journal_failing"), 0);
    let before = dump(&server);
    drop(server);
    assert_eq!(dump(&start_in(directory, &["--journal"])), before);
}

fn set_keys_for_an_outage(client: &mut Client) {
    for key in [
        "kept", "price", "list", "count", "large", "stock", "old:key",
    ] {
        assert_eq!(client.set(key, "1"), "STORED");
    }
}

/// Starts a server whose journal has room for 50,000 bytes of writes, and writes until it is full.
fn start_on_a_full_disk(directory: &Path, io: &str) -> ServerProcess {
    // The journal reserves a sixteenth of the memory size, here 4 MB, for deletes.
    let script = format!("ulimit -S -f {} && exec \"$@\"", ((4 << 20) + 50_000) / 512);
    let mut command = Command::new("sh");
    command.args([
        "-c",
        &script,
        "sh",
        BINARY,
        "-l",
        "127.0.0.1:0",
        "-m",
        "64",
        "--io",
        io,
        "--metrics=0",
        "--journal",
        "--data-dir",
    ]);
    let server = ServerProcess::spawn(command.arg(directory));
    let mut client = server.connect();
    set_keys_for_an_outage(&mut client);
    let stored =
        (0..100).take_while(|n| client.set(&format!("k{n}"), "v".repeat(1000)) == "STORED");
    assert!((40..50).contains(&stored.count()));
    server
}

#[test]
fn a_full_disk_refuses_writes_until_it_has_room() {
    for io in ["auto", "epoll"] {
        let directory = tempdir().unwrap();
        check_outage_and_recovery(start_on_a_full_disk(directory.path(), io), directory.path());
    }
}

#[test]
fn deletes_and_flushes_work_on_a_full_disk_and_last_through_a_kill() {
    for (command, left) in [("flush_prefix k", 4), ("flush_all", 0)] {
        let directory = tempdir().unwrap();
        let server = start_on_a_full_disk(directory.path(), "auto");
        let mut client = server.connect();
        assert_eq!(client.set("price", "2"), REFUSAL);
        assert_eq!(client.ask("delete stock"), "DELETED");
        assert_eq!(client.ask(command), "OK");
        let before = dump(&server);
        drop(server);
        assert_eq!(before.len(), left);
        assert_eq!(dump(&start_in(directory.path(), &["--journal"])), before);
    }
}

#[test]
fn a_write_that_the_disk_fails_is_not_acknowledged() {
    let directory = tempdir().unwrap();
    let server = start_in(directory.path(), &["--journal", "--metrics=0"]);
    let mut client = server.connect();
    set_keys_for_an_outage(&mut client);
    // The journal has already reserved its space, so the new limit makes the write itself fail.
    limit_file_size(&server, 70);
    client.send(format!("set unsure 0 0 100\r\n{}\r\n", "v".repeat(100)));
    assert_eq!(client.rest(), b"SERVER_ERROR cannot write the journal\r\n");
    let mut client = server.connect();
    assert_eq!(client.ask("delete stock"), REFUSAL);
    assert_eq!(client.get("stock"), None);
    check_outage_and_recovery(server, directory.path());
}

/// Runs `test` while the thread that writes the journal is stopped, as it would be by a disk that
/// hangs.
#[allow(unsafe_code)]
fn while_the_disk_hangs(server: &ServerProcess, test: impl FnOnce()) {
    let mut thread_id = None;
    wait_until("the journal's thread has its name", || {
        // Wait until the thread sleeps, so that it is not stopped while it holds a lock.
        let is_writer = |it: &&ThreadStatus| it.name() == "write" && it.state() == "S";
        thread_id = server.threads().iter().find(is_writer).map(|it| it.id);
        thread_id.is_some()
    });
    let id = thread_id.unwrap();
    // SAFETY: none of these requests reads or writes memory.
    let request = |request| assert_eq!(unsafe { libc::ptrace(request, id, 0usize, 0usize) }, 0);
    request(libc::PTRACE_SEIZE);
    request(libc::PTRACE_INTERRUPT);
    // SAFETY: the pointer for the status may be null.
    let stopped = unsafe { libc::waitpid(id, std::ptr::null_mut(), libc::__WALL) };
    assert_eq!(stopped, id);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(test));
    request(libc::PTRACE_DETACH);
    outcome.unwrap();
}

#[test]
fn only_the_replies_of_writers_wait_for_the_disk() {
    for (io, sync) in [("auto", "always"), ("epoll", "second")] {
        let directory = tempdir().unwrap();
        let args = [
            "--journal",
            "--journal-sync",
            sync,
            "--io",
            io,
            "-t",
            "1",
            "-U-1",
        ];
        let server = start_in(directory.path(), &args);
        let (mut writer, mut reader) = (server.connect(), server.connect());
        let datagrams = UdpSocket::bind("127.0.0.1:0").unwrap();
        datagrams.connect(server.udp_address()).unwrap();
        let mut flood = server.connect();
        thread::scope(|scope| {
            while_the_disk_hangs(&server, || {
                writer.send("set key 0 0 1\r\nx\r\nquit\r\n");
                datagrams
                    .send(b"\0\x01\0\0\0\x01\0\0set udp 0 0 1\r\nx\r\n")
                    .unwrap();
                wait_until("both writes have run", || {
                    reader.get("key").is_some() && reader.get("udp").is_some()
                });
                scope.spawn(|| fill(&mut flood, "flood", 40, 500_000));
                wait_until("a write has to wait", || reader.stat("buffer_waits") > 0);
                assert!(
                    reader.stat("bytes") < 5 << 20,
                    "what waits for the disk is bounded"
                );
                let socket = writer.stream.get_mut();
                socket
                    .set_nonblocking(true)
                    .and(datagrams.set_nonblocking(true))
                    .unwrap();
                assert!(socket.read(&mut [0]).is_err() && datagrams.recv(&mut [0]).is_err());
                socket
                    .set_nonblocking(false)
                    .and(datagrams.set_nonblocking(false))
                    .unwrap();
            })
        });
        assert_eq!(writer.rest(), b"STORED\r\n");
        let mut reply = [0; 16];
        datagrams.set_read_timeout(Some(PATIENCE)).unwrap();
        datagrams.recv(&mut reply).unwrap();
        assert!(reply.ends_with(b"STORED\r\n"));
        assert_eq!(reader.stat("curr_items"), 42);
    }
}
