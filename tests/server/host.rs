//! Tests of how the server uses its machine: NUMA nodes, steering of connections, and huge pages.
//!
//! The NUMA tests give the server a fake topology, in which two of the host's CPUs form two nodes.
//! The kernel accepts the server's memory policy anyway, and ignores the node that does not exist.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tempfile::tempdir;

use crate::common::{Client, ServerProcess, announce, confine, wait_until};

const THIS_THREAD: Pid = Pid::from_raw(0);

fn cpus_of(thread: Pid) -> Vec<usize> {
    let mask = sched_getaffinity(thread).unwrap();
    Vec::from_iter((0..CpuSet::count()).filter(|&cpu| mask.is_set(cpu).unwrap()))
}

/// Returns the first and the last CPU that the test may use. If there is only one, it prints a
/// notice and returns `None`.
pub fn two_cpus() -> Option<[usize; 2]> {
    let [first, .., last] = cpus_of(THIS_THREAD)[..] else {
        announce("NUMA and steering are NOT being tested: that needs two CPUs");
        return None;
    };
    Some([first, last])
}

/// Runs `work` on these CPUs alone. A process that `work` starts stays on them.
pub fn on_cpus<T: Send>(cpus: &[usize], work: impl FnOnce() -> T + Send) -> T {
    let mut mask = CpuSet::new();
    cpus.iter().for_each(|&cpu| mask.set(cpu).unwrap());
    let confined = || sched_setaffinity(THIS_THREAD, &mask).map(|()| work());
    std::thread::scope(|scope| scope.spawn(confined).join().unwrap().unwrap())
}

/// Makes the command's server see one NUMA node for each of `cpus`. The fake topology is written to
/// `directory`.
pub fn fake_nodes(command: &mut Command, directory: &Path, cpus: [usize; 2]) {
    for (node, cpu) in cpus.into_iter().enumerate() {
        let folder = directory.join(format!("node{node}"));
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("cpulist"), format!("{cpu}\n")).unwrap();
    }
    command.env("RINGCACHED_NODE_DIRECTORY", directory);
}

/// Asserts that the store's pages and eviction marks are interleaved over the nodes, and that no
/// other mapping is. If the system has refused the policy, it only prints a notice.
pub fn assert_interleaved(pid: u32, log: &str) {
    if let Some(line) = log.lines().find(|it| it.contains("cannot interleave")) {
        return announce(&format!("interleaving is NOT being tested: {line}"));
    }
    let policies = fs::read_to_string(format!("/proc/{pid}/numa_maps")).unwrap();
    let interleaved = policies.lines().filter(|it| it.contains(" interleave:"));
    let starts = Vec::from_iter(interleaved.map(|line| line.split(' ').next().unwrap()));
    let of_store = Vec::from_iter(mappings(pid).into_iter().filter(Mapping::is_of_store));
    assert!(of_store.len() >= 2);
    assert!(
        of_store.iter().map(|it| &it.start).eq(&starts),
        "{policies}"
    );
}

/// Returns the CPUs on which each event loop may run. Call it only once all the loops are serving.
fn cpus_of_loops(server: &ServerProcess) -> Vec<Vec<usize>> {
    let mut loops = server.threads();
    loops.retain(|thread| thread.name().starts_with("loop-"));
    loops.sort_by(|one, other| one.name().cmp(other.name()));
    Vec::from_iter(loops.iter().map(|it| cpus_of(Pid::from_raw(it.id))))
}

/// Returns the number of connections of each event loop, from the metrics at `address`.
pub fn loads(address: std::net::SocketAddr) -> Vec<usize> {
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    (stream.write_all(b"GET /metrics HTTP/1.1\r\nConnection: close\r\n\r\n")).unwrap();
    stream.read_to_string(&mut page).unwrap();
    let lines = page
        .lines()
        .filter(|it| it.starts_with("ringcached_loop_connections{"));
    lines
        .map(|it| it.rsplit(' ').next().unwrap().parse().unwrap())
        .collect()
}

/// Opens `count` connections from `cpu`, and waits for a reply on each. On loopback a packet
/// arrives on its sender's CPU, so the server sees them arrive on `cpu`.
pub fn connect_from(cpu: usize, server: &ServerProcess, count: usize) -> Vec<Client> {
    let connect = |_| {
        let mut client = server.connect();
        assert_eq!(client.ask("mn"), "MN");
        client
    };
    on_cpus(&[cpu], || (0..count).map(connect).collect())
}

/// One entry of a process's `smaps`.
struct Mapping {
    start: String,
    fields: String,
}

fn mappings(pid: u32) -> Vec<Mapping> {
    let mut mappings: Vec<Mapping> = Vec::new();
    for line in fs::read_to_string(format!("/proc/{pid}/smaps"))
        .unwrap()
        .lines()
    {
        match line.split(' ').next().unwrap().split_once('-') {
            Some((start, _)) => mappings.push(Mapping {
                start: start.to_owned(),
                fields: String::new(),
            }),
            None => mappings.last_mut().unwrap().fields += &format!("{line} \n"),
        }
    }
    mappings
}

impl Mapping {
    fn has_flag(&self, flag: &str) -> bool {
        self.fields.contains(&format!(" {flag} "))
    }

    /// Returns whether the mapping belongs to the store. Only the store's mappings both reserve no
    /// swap and have `madvise` advice for or against huge pages.
    fn is_of_store(&self) -> bool {
        self.has_flag("nr") && (self.has_flag("hg") || self.has_flag("nh"))
    }

    fn kilobytes(&self, field: &str) -> u64 {
        let line = self.fields.lines().find_map(|it| it.strip_prefix(field));
        line.unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }
}

#[test]
fn on_two_nodes_the_store_is_interleaved_and_each_loop_stays_on_one_node() {
    let (Some(cpus @ [a, b]), directory) = (two_cpus(), tempdir().unwrap()) else {
        return;
    };
    for (flags, expected) in [
        ("-t2", vec![vec![a], vec![b]]),
        ("-t4 --io epoll", vec![vec![a], vec![a], vec![b], vec![b]]),
        ("-t2 --disable-pinning --lazy-memory", vec![vec![a, b]; 2]),
    ] {
        let mut command = ServerProcess::command(&Vec::from_iter(flags.split(' ')));
        fake_nodes(&mut command, directory.path(), cpus);
        let server = on_cpus(&cpus, || ServerProcess::spawn(&mut command));
        assert_eq!(server.connect().set("key", "value"), "STORED");
        assert_eq!(cpus_of_loops(&server), expected, "{flags}");
        assert_interleaved(server.pid(), &server.log());
    }
}

#[test]
fn a_server_that_is_confined_to_one_node_sets_no_policy() {
    let (Some(cpus), directory) = (two_cpus(), tempdir().unwrap()) else {
        return;
    };
    let mut command = ServerProcess::command(&[]);
    fake_nodes(&mut command, directory.path(), cpus);
    let server = on_cpus(&cpus[..1], || ServerProcess::spawn(&mut command));
    assert_eq!(server.log_line("NUMA"), None);
}

#[test]
fn where_the_policy_is_forbidden_the_server_warns_and_serves() {
    let (Some(cpus), directory) = (two_cpus(), tempdir().unwrap()) else {
        return;
    };
    let mut command = ServerProcess::command(&[]);
    fake_nodes(&mut command, directory.path(), cpus);
    confine::forbid(&mut command, &[libc::SYS_mbind, libc::SYS_get_mempolicy]);
    let server = on_cpus(&cpus, || ServerProcess::spawn(&mut command));
    assert!(
        server
            .log()
            .contains("cannot interleave the store over the NUMA nodes [0, 1]")
    );
    assert_eq!(server.connect().set("key", "value"), "STORED");
}

#[test]
fn a_policy_from_the_operator_is_left_as_it_is() {
    let (Some(cpus), directory) = (two_cpus(), tempdir().unwrap()) else {
        return;
    };
    let mut command = ServerProcess::command(&[]);
    fake_nodes(&mut command, directory.path(), cpus);
    let server = on_cpus(&cpus, || {
        confine::prefer_local_memory().then(|| ServerProcess::spawn(&mut command))
    });
    let Some(server) = server else {
        return announce("an operator's NUMA policy is NOT being tested: none can be set here");
    };
    let policies = fs::read_to_string(format!("/proc/{}/numa_maps", server.pid())).unwrap();
    assert!(server.log().contains("follows the NUMA policy") && !policies.contains("interleave"));
}

#[test]
fn a_steered_connection_is_served_where_its_packets_arrive_until_that_loop_is_overloaded() {
    let Some(cpus) = two_cpus() else { return };
    for io in ["auto", "epoll"] {
        let flags = ["-t2", "--steer-connections", "--metrics", "0", "--io", io];
        let server = on_cpus(&cpus, || ServerProcess::start(&flags));
        let mut clients = connect_from(cpus[1], &server, 12);
        clients.extend(connect_from(cpus[0], &server, 3));
        assert_eq!(loads(server.metrics_address()), [3, 12]);
        clients.extend(connect_from(cpus[1], &server, 185));
        assert_eq!(loads(server.metrics_address()), [68, 132]);
    }
    let server = ServerProcess::start(&["--steer-connections", "--disable-pinning"]);
    assert!(server.log().contains("--steer-connections has no effect"));
}

#[test]
fn items_index_and_marks_ask_for_huge_pages_and_stats_tell_the_share_that_has_them() {
    let Ok(huge_page) = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size")
    else {
        return announce("huge pages are NOT being tested: this kernel has none");
    };
    for allows_huge_pages in [true, false] {
        let mut command = ServerProcess::command(&["-m", "128", "-t", "2", "-u", "nobody"]);
        if !allows_huge_pages {
            confine::deny_huge_pages(&mut command);
        }
        let server = ServerProcess::spawn(&mut command);
        let mut client = server.connect();
        client.send(String::from_iter(
            (0..600_000).map(|it| format!("set {it} 0 0 1 noreply\r\nv\r\n")),
        ));
        client.wait_for_stat("hash_bytes", |bytes| bytes > 2 << 20);
        server.settled_memory_bytes("VmRSS");

        let is_used = |it: &Mapping| it.is_of_store() && it.kilobytes("Rss:") > 1024;
        let used = || Vec::from_iter(mappings(server.pid()).into_iter().filter(is_used));
        let sum = |field| used().iter().map(|it| it.kilobytes(field)).sum::<u64>();
        if huge_page.trim() == "2097152" {
            // One mapping holds the eviction marks, and the other holds the items and the index.
            // The second loses its huge-page advice once it is resident and has given up a page to
            // make room for the marks, so it is recognised by its size.
            let is_advised = |it: &Mapping| it.has_flag("hg") || it.kilobytes("Rss:") > 100 << 10;
            assert!(used().len() == 2 && used().iter().all(is_advised));
        }
        if !client.stats("").contains_key("huge_pages_percent") {
            let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
            let numbers = release
                .split(['.', '-'])
                .map_while(|it| it.parse::<u32>().ok());
            assert!(numbers.lt([6, 7]), "Linux {release} should say");
            return announce("huge_pages_percent is NOT being tested: it needs Linux 6.7");
        }
        wait_until("the stat agrees with the kernel's own count", || {
            let counted = 100 * sum("AnonHugePages:") / sum("Rss:");
            client.stat("huge_pages_percent").abs_diff(counted) <= 5
        });
        assert!(allows_huge_pages || client.stat("huge_pages_percent") == 0);
    }
}
