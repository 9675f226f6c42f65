//! Tests of the process's memory use, as the kernel reports it.

use crate::common::{Client, ServerProcess, values, wait_until};

const MB: u64 = 1 << 20;

/// Writes `megabytes` of values, with lengths from `len`.
fn fill(client: &mut Client, prefix: &str, megabytes: u64, mut len: impl FnMut() -> usize) {
    let (mut batch, mut written) = (Vec::new(), 0);
    for number in 0.. {
        let len = len();
        batch.extend(format!("set {prefix}{number} 0 0 {len} noreply\r\n").bytes());
        batch.resize(batch.len() + len, b'v');
        batch.extend(b"\r\n");
        if batch.len() as u64 >= MB {
            written += batch.len() as u64;
            client.send(std::mem::take(&mut batch));
        }
        if written >= megabytes * MB {
            break;
        }
    }
    assert_eq!(client.ask("mn"), "MN");
    assert_eq!(client.stat("store_no_memory"), 0);
}

#[test]
fn the_process_stays_within_24_mb_of_the_limit_whatever_the_sizes() {
    let server = ServerProcess::start(&["-m", "32", "-t", "4"]);
    let (mut client, mut random) = (server.connect(), fastrand::Rng::with_seed(1));
    fill(&mut client, "tiny", 24, || 1);
    fill(&mut client, "mixed", 100, || {
        (random.f64() * 20.0).exp2() as usize
    });
    assert!(client.stat("evictions") > 0);
    assert!(server.memory_bytes("VmHWM") <= (32 + 24) * MB);
}

#[test]
fn a_lower_limit_gives_memory_back_and_a_higher_one_takes_it_again() {
    let server = ServerProcess::start(&["-m", "128", "-t", "2"]);
    let mut client = server.connect();
    fill(&mut client, "first", 128, || 4000);
    let full = server.memory_bytes("VmRSS");

    assert_eq!(client.ask("cache_memlimit 32"), "OK");
    wait_until("the memory is back", || {
        server.memory_bytes("VmRSS") <= full - 94 * MB
    });
    assert_eq!(client.stat("limit_maxbytes"), 32 * MB);
    assert!((24 * MB..32 * MB).contains(&client.stat("bytes")));

    assert_eq!(client.ask("cache_memlimit 160"), "OK");
    fill(&mut client, "second", 160, || 4000);
    assert!(client.stat("bytes") > 140 * MB);
}

#[test]
fn memory_is_taken_without_any_request_unless_it_is_lazy() {
    let lazy = ServerProcess::start(&["-m", "100", "--lazy-memory"]);
    let eager = ServerProcess::start(&["-m", "100"]);
    wait_until("the memory is faulted in", || {
        eager.memory_bytes("VmRSS") >= 100 * MB
    });
    assert!(lazy.memory_bytes("VmRSS") < 40 * MB);
}

#[test]
fn the_largest_value_fits_the_smallest_store_that_allows_it() {
    for (memory, limit, len) in [("2", "1m", 1 << 20), ("64", "32m", 32 << 20)] {
        let server = ServerProcess::start(&["-m", memory, "-I", limit]);
        let mut client = server.connect();
        fill(&mut client, "small", 8, || 100);
        let value: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
        assert_eq!(client.set("large", &value), "STORED");
        assert!(client.get("large") == Some(value));
    }
}

#[test]
fn what_is_written_while_the_memory_is_faulted_in_is_kept() {
    let server = ServerProcess::start(&["-m", "512", "-t", "2"]);
    let mut client = server.connect();
    let value = |number: u64| values::piece("k", number, 1000 + 997 * number as usize);
    for number in 0..200 {
        assert_eq!(client.set(&number.to_string(), value(number)), "STORED");
    }
    assert!(server.settled_memory_bytes("VmRSS") <= (512 + 24) * MB);
    assert!((0..200).all(|number| client.get(&number.to_string()) == Some(value(number))));
}
