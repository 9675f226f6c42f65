//! Tests of the flash tier under a limit on threads, and on tmpfs.

use std::process::Command;

use nix::sys::resource::Resource;
use tempfile::tempdir_in;

use super::{FlashFolder, fill, hits};
use crate::common::{ServerProcess, announce, confine, run_to_end};

#[test]
fn under_epoll_a_limit_on_threads_stops_the_start_before_the_server_listens() {
    let place = FlashFolder::new();
    let flags = [
        "-m8",
        "-t1",
        "--io=epoll",
        "-oext_threads=64",
        &place.flag("file", 8),
    ];
    let mut command = ServerProcess::command(&flags);
    // Limit the threads through `RLIMIT_DATA`, which applies to root too. It leaves room for only
    // eight stacks of 256 MB.
    command.env("RUST_MIN_STACK", (256 << 20).to_string());
    let output = run_to_end(confine::limit(
        &mut command,
        Resource::RLIMIT_DATA,
        2200 << 20,
    ));
    let log = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{log}");
    assert!(
        log.contains("lower ext_threads") && !log.contains("listening on"),
        "{log}"
    );
}

/// io_uring reads from tmpfs only through a kernel worker thread, which counts against the limit on
/// threads.
#[test]
fn on_tmpfs_the_start_warns_and_reads_that_get_no_kernel_worker_lose_no_item() {
    let Ok(place) = tempdir_in("/dev/shm").map(FlashFolder) else {
        return announce("tmpfs is NOT being tested: /dev/shm cannot be written");
    };
    Command::new("chmod")
        .arg("777")
        .arg(place.0.path())
        .status()
        .unwrap();
    let mut command =
        ServerProcess::command(&["-m8", "-t1", "-u", "nobody", &place.flag("file", 32)]);
    let server = ServerProcess::spawn(&mut command);
    assert!(server.log().contains("allows no direct IO"));
    let mut client = server.connect();
    fill(&mut client, 0..400);
    client.wait_for_stat("extstore_io_queue", |count| count == 0);
    confine::forbid_more_threads(server.pid());
    assert_eq!(hits(&mut client, 0..400), 400);
    assert!(client.stat("get_extstore") > 100);
    assert_eq!(client.stat("extstore_io_errors"), 0);
}
