//! Large values over TLS, which are encrypted piece by piece from the item's own memory.

use rustls::version::{TLS12, TLS13};
use socket2::SockRef;

use super::certificates::EncryptedClient;
use super::setup::TlsSetup;
use crate::common::{Client, ServerProcess, on_both_drivers, values};

const MB: usize = 1 << 20;
/// The length of the test value. It is more than the kernel buffers for a socket, so sending it
/// stalls if the client does not read.
const LEN: usize = 12 * MB;
/// The server's flags. Its second address speaks plain text, so reading the stats there uses no TLS
/// buffer.
const FLAGS: [&str; 6] = ["-m", "256", "-I", "16m", "-l", "notls:127.0.0.2:0"];
/// The number of bytes of a value that the server encrypts at a time.
const PIECE_BYTES: u64 = 64 << 10;

/// Returns a client that has asked for `k` and has read only the first line of the reply.
fn stalled_reader(setup: &TlsSetup, server: &ServerProcess) -> EncryptedClient {
    let mut reader = setup.connect(server);
    let socket = SockRef::from(&reader.stream.get_ref().sock);
    socket.set_recv_buffer_size(128 << 10).unwrap();
    assert_eq!(reader.ask("get k"), format!("VALUE k 0 {LEN}"));
    reader
}

#[track_caller]
fn assert_reads_on(reader: &mut EncryptedClient, value: &[u8]) {
    assert!(reader.bytes(LEN) == value);
    assert_eq!(reader.bytes(7), b"\r\nEND\r\n");
}

#[test]
fn a_value_of_many_megabytes_goes_in_and_out_whole_in_every_protocol() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&FLAGS), |server| {
        let mut plain = Client::connect(server.addresses[1]);
        for (id, version) in [(1, &TLS12), (2, &TLS13)] {
            let connect = || setup.authority.connect(server.addresses[0], version, None);
            let (mut client, value) = (connect(), values::piece("k", id, 5 * MB + 1));
            assert_eq!(client.set("k", &value), "STORED");
            assert!(plain.get("k").as_ref() == Some(&value));
            assert!(client.get("k").as_ref() == Some(&value));

            client.send(
                [
                    format!("ms m {}\r\n", value.len()).as_bytes(),
                    &value,
                    b"\r\n",
                ]
                .concat(),
            );
            assert_eq!(client.line(), "HD");
            assert_eq!(client.ask("mg m v"), format!("VA {}", value.len()));
            assert!(client.bytes(value.len()) == value);

            // Send a binary append and a binary get. The get's reply starts with the 4 bytes of
            // flags.
            let mut binary = connect();
            assert_eq!(binary.ask_binary(0x0e, "m", &value).0, 0);
            assert!(
                binary.ask_binary(0x00, "m", b"") == (0, [&[0; 4], &value[..], &value].concat())
            );
        }
    });
}

#[test]
fn late_readers_hold_a_counted_piece_each_and_no_copy() {
    const READERS: u64 = 12;
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&FLAGS), |server| {
        let (mut control, value) = (
            Client::connect(server.addresses[1]),
            values::piece("k", 1, LEN),
        );
        assert_eq!(control.set("k", &value), "STORED");
        let peak_bytes = server.settled_memory_bytes("VmHWM");
        let mut readers: Vec<_> = (0..READERS)
            .map(|_| stalled_reader(&setup, server))
            .collect();
        control.wait_for_stat("buffer_bytes", |bytes| bytes >= READERS * PIECE_BYTES);
        assert!(control.stat("buffer_bytes") < READERS * 4 * PIECE_BYTES);
        assert!(setup.connect(server).get("k").as_ref() == Some(&value));

        // Half of the readers disconnect. The others read to the end, and stay connected.
        readers.truncate(READERS as usize / 2);
        (readers.iter_mut()).for_each(|reader| assert_reads_on(reader, &value));
        control.wait_for_stat("buffer_bytes", |bytes| bytes == 0);
        assert!(server.memory_bytes("VmHWM") - peak_bytes < LEN as u64 / 2);
        assert_eq!(control.stat("stalled_kicks"), 0);
    });
}

#[test]
fn a_stalled_reader_gets_the_value_that_it_was_promised_while_others_see_the_new_one() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&FLAGS), |server| {
        let (mut writer, old) = (setup.connect(server), values::piece("k", 0, LEN));
        assert_eq!(writer.set("k", &old), "STORED");
        let mut reader = stalled_reader(&setup, server);
        // If the old value's memory were freed too early, the later writes would reuse it.
        for id in 1..=3 {
            let new = values::piece("k", id, LEN);
            assert_eq!(writer.set("k", &new), "STORED");
            assert!(writer.get("k") == Some(new));
        }
        assert!(writer.stat("transfer_bytes") >= LEN as u64);
        assert_reads_on(&mut reader, &old);
        assert!(reader.get("k") == Some(values::piece("k", 3, LEN)));
        writer.wait_for_stat("transfer_bytes", |bytes| bytes == 0);
    });
}

#[test]
fn an_upload_that_is_broken_off_gives_its_memory_back_and_leaves_the_old_value() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&FLAGS), |server| {
        let (mut control, mut writer) =
            (Client::connect(server.addresses[1]), setup.connect(server));
        assert_eq!(writer.set("k", "old"), "STORED");
        writer.send(format!("set k 0 0 {LEN}\r\n"));
        writer.send(vec![b'x'; 3 * MB]);
        control.wait_for_stat("transfer_bytes", |bytes| bytes >= 2 * MB as u64);
        assert!(control.stat("transfer_bytes") < 5 * MB as u64);
        assert!(control.stat("buffer_bytes") < 4 * PIECE_BYTES);
        drop(writer);
        control.wait_for_stat("transfer_bytes", |bytes| bytes == 0);
        assert_eq!(control.get("k").unwrap(), b"old");
    });
}
