//! Values that do not fit in memory go to files, and come back whole.

mod files;
mod limits;
mod restart;

use std::net::UdpSocket;
use std::ops::Range;

use tempfile::{TempDir, tempdir_in};

use crate::common::client::storing;
use crate::common::{Client, PATIENCE, ServerProcess, values, wait_until};

const MB: u64 = 1 << 20;

/// A folder for flash files. It is in the build directory, because the system's temporary directory
/// may be a tmpfs.
pub struct FlashFolder(TempDir);

impl FlashFolder {
    pub fn new() -> Self {
        Self(tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// Returns the `ext_path` flag for a file of `megabytes` in this folder.
    pub fn flag(&self, name: &str, megabytes: u64) -> String {
        format!("-oext_path={}:{megabytes}m", self.path(name))
    }
}

/// Returns a value of 600 bytes to 60 KB, or of 900 KB for one number in 200.
fn value_of(number: u64) -> Vec<u8> {
    let len = match number % 200 {
        7 => 900_000,
        _ => 600 + (number * 7919 % 60_000) as usize,
    };
    values::piece(&number.to_string(), number, len)
}

/// Stores the values of these numbers. A thousand values take 35 MB.
fn fill(client: &mut Client, numbers: Range<u64>) {
    for number in numbers.clone() {
        client.send(storing("set", &number.to_string(), &value_of(number)));
    }
    numbers.for_each(|_| assert_eq!(client.line(), "STORED"));
}

/// Reads the values of [`fill`] in multi-gets, and returns the number of hits. Panics on a wrong
/// value.
fn hits(client: &mut Client, numbers: Range<u64>) -> u64 {
    let (keys, mut hits) = (Vec::from_iter(numbers.map(|it| it.to_string())), 0);
    for keys in keys.chunks(100) {
        let (mut line, mut expected) =
            (client.ask(&format!("get {}", keys.join(" "))), keys.iter());
        while let ["VALUE", key, "0", len] = line.split(' ').collect::<Vec<_>>()[..] {
            assert!(expected.any(|it| it == key), "{key} is out of order");
            assert!(
                client.bytes(len.parse().unwrap()) == value_of(key.parse().unwrap()),
                "{key}"
            );
            assert_eq!(client.line(), "");
            (line, hits) = (client.line(), hits + 1);
        }
        assert_eq!(line, "END");
    }
    hits
}

#[test]
fn ten_times_the_memory_is_kept_in_two_files_and_read_by_many_clients() {
    for io in ["auto", "epoll"] {
        let place = FlashFolder::new();
        let files = [place.flag("a", 128), place.flag("b", 96)];
        let server = ServerProcess::on_driver(io, &["-m16", &files[0], &files[1]]);
        let mut client = server.connect();
        fill(&mut client, 0..4600);
        std::thread::scope(|scope| {
            for part in (0..4600).step_by(460) {
                let mut client = server.connect();
                scope.spawn(move || assert_eq!(hits(&mut client, part..part + 460), 460));
            }
        });
        assert_eq!(
            (
                client.stat("evictions"),
                client.stat("badcrc_from_extstore")
            ),
            (0, 0)
        );
        assert!(client.stat("get_extstore") > 4000);
        assert!(server.memory_bytes("VmHWM") <= (16 + 88) * MB);
    }
}

#[test]
fn a_full_file_keeps_the_newest_values() {
    let place = FlashFolder::new();
    let server = ServerProcess::start(&["-m8", &place.flag("a", 64)]);
    let mut client = server.connect();
    fill(&mut client, 0..4000);
    assert_eq!(
        (hits(&mut client, 0..1000), hits(&mut client, 3000..4000)),
        (0, 1000)
    );
    assert!(client.stat("extstore_page_evictions") > 0);
}

#[test]
fn each_class_says_how_many_of_its_items_are_on_flash() {
    let place = FlashFolder::new();
    let server = ServerProcess::start(&["-m8", &place.flag("a", 64)]);
    let mut client = server.connect();
    fill(&mut client, 0..500);
    wait_until("the classes add up to the values on flash", || {
        let items = client.stats("items");
        let lines = items.iter().filter(|it| it.0.ends_with(":number_on_flash"));
        let on_flash: u64 = lines.map(|it| it.1.parse::<u64>().unwrap()).sum();
        on_flash > 0 && on_flash == client.stat("extstore_objects_used")
    });
}

#[test]
fn a_crowd_that_asks_for_large_values_and_does_not_read_stays_within_the_bound() {
    for io in ["auto", "epoll"] {
        let place = FlashFolder::new();
        let server = ServerProcess::on_driver(io, &["-m32", &place.flag("a", 256)]);
        let mut client = server.connect();
        let large = Vec::from_iter((0..150).map(|it| 200 * it + 7));
        large
            .iter()
            .for_each(|&number| fill(&mut client, number..number + 1));
        let crowd = Vec::from_iter((0..200).map(|first| {
            let keys = large
                .iter()
                .cycle()
                .skip(first)
                .take(12)
                .map(u64::to_string);
            let mut client = Client::connect_narrow(server.addresses[0]);
            client.send(format!("get {}\r\n", Vec::from_iter(keys).join(" ")));
            client
        }));
        client.wait_for_stat("cmd_get", |count| count >= 200);
        assert_eq!(hits(&mut client, 7..8), 1);
        assert_eq!(client.stat("evictions"), 0, "{:?}", client.stats(""));
        assert!(server.memory_bytes("VmHWM") <= (32 + 88) * MB);
        // While the stalled clients hold the send buffers, a large value is moved back into memory
        // to be sent. They must lose those buffers in the end, so that reads stop causing writes.
        wait_until("a large value is sent without returning to memory", || {
            let before = (
                client.stat("get_extstore"),
                client.stat("recache_from_extstore"),
            );
            let number = fastrand::choice(&large).copied().unwrap();
            assert_eq!(hits(&mut client, number..number + 1), 1);
            client.stat("get_extstore") > before.0
                && client.stat("recache_from_extstore") == before.1
        });
        drop(crowd);
        client.wait_for_stat("curr_connections", |count| count == 1);
    }
}

#[test]
fn a_datagram_is_answered_from_flash() {
    for io in ["auto", "epoll"] {
        let (place, socket) = (FlashFolder::new(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let server = ServerProcess::on_driver(io, &["-m8", "-U-1", &place.flag("a", 64)]);
        let mut client = server.connect();
        fill(&mut client, 0..1000);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
            .send_to(b"\0\x07\0\0\0\x01\0\0get 0\r\n", server.udp_address())
            .unwrap();
        let mut reply = [0; 1500];
        let len = socket.recv(&mut reply).unwrap();
        assert!(reply[8..len] == [b"VALUE 0 0 600\r\n", &value_of(0)[..], b"\r\nEND\r\n"].concat());
        assert_eq!(client.stat("get_extstore"), 1);
    }
}

#[test]
fn a_replica_gets_the_values_on_flash_and_keeps_its_own_there() {
    let place = FlashFolder::new();
    let primary = ServerProcess::start(&["-m8", "--allow-replicas", &place.flag("a", 128)]);
    let mut client = primary.connect();
    fill(&mut client, 0..1500);
    let source = format!("--replica-of={}", primary.addresses[0]);
    let replicas =
        [&place.flag("b", 128), "-m128"].map(|flag| ServerProcess::start(&["-m8", flag, &source]));
    for replica in &replicas {
        replica
            .connect()
            .wait_for_stat("replica_streaming", |it| it == 1);
    }
    assert_eq!(client.ask("append 0 0 0 4\r\nmore"), "STORED");
    assert_eq!(
        (client.ask("md 1 I"), client.ask("delete 2")),
        ("HD".into(), "DELETED".into())
    );
    for mut client in replicas.each_ref().map(ServerProcess::connect) {
        client.wait_for_stat("curr_items", |count| count == 1499);
        assert_eq!(hits(&mut client, 1..1500), 1498);
        assert!(client.get("0").unwrap() == [&value_of(0)[..], b"more"].concat());
        assert!(client.ask("mg 1").starts_with("HD X"));
    }
}
