//! Tests that reads and writes allocate nothing on the heap in the steady state.
//!
//! This is a separate test binary because it replaces the global allocator.

use ringcached::internals::harness::{Rig, Setup};

/// A binary request for the key `k`.
fn packet(opcode: u8, extras_len: u8, value: &[u8]) -> Vec<u8> {
    let mut packet = vec![0; 24 + usize::from(extras_len)];
    packet[..5].copy_from_slice(&[0x80, opcode, 0, 1, extras_len]);
    packet[11] = extras_len + 1 + value.len() as u8;
    [&packet, &b"k"[..], value].concat()
}

/// Returns the number of allocations in a hundred rounds of `requests`, after a warm-up that lets
/// the buffers reach their size.
fn allocations(requests: &[u8], read_bytes: usize, reply_end: &[u8]) -> u64 {
    let mut rig = Rig::new(Setup::default());
    let mut link = rig.connect(0);
    let mut round = || {
        link.replies.clear();
        for read in requests.chunks(read_bytes) {
            link.deliver(&mut rig, read);
            link.drain(&mut rig);
        }
        assert!(link.replies.ends_with(reply_end));
    };
    (0..10).for_each(|_| round());
    allocation_counter::measure(|| (0..100).for_each(|_| round())).count_total
}

#[test]
fn a_get_and_a_set_allocate_nothing() {
    let value = "v".repeat(100_000);
    let large = format!("set k 0 0 100000\r\n{value}\r\nget k\r\n");
    let wide = format!(
        "set k 0 0 9000\r\n{}\r\nget{}\r\n",
        &value[..9000],
        " k".repeat(20)
    );
    let binary = [packet(0x01, 8, b"v"), packet(0x00, 0, b"")].concat();
    let text = b"set k 1 60 1\r\nv\r\nget z k\r\ngets k\r\n";
    for (requests, reply_end) in [
        (&text[..], &b"v\r\nEND\r\n"[..]),
        (&text.repeat(300), b"v\r\nEND\r\n"),
        (
            b"ms k 1 T60\r\nv\r\nmg k v f t c k Oid\r\n",
            b"Oid\r\nv\r\n",
        ),
        (&binary, b"v"),
        (wide.as_bytes(), b"v\r\nEND\r\n"),
        (large.as_bytes(), b"v\r\nEND\r\n"),
    ] {
        for read_bytes in [7, 8192] {
            let (count, start) = (
                allocations(requests, read_bytes, reply_end),
                &requests[..20],
            );
            assert_eq!(
                count,
                0,
                "{} in reads of {read_bytes}",
                start.escape_ascii()
            );
        }
    }
}

#[test]
fn the_count_sees_a_command_that_does_allocate() {
    assert!(allocations(b"stats\r\n", 8192, b"END\r\n") >= 100);
}
