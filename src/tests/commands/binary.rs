//! The binary protocol, opcode by opcode.

use std::iter;

use crate::connection::harness::Setup;
use crate::connection::harness::conversation::{Conversation, each_split, setup};
use crate::connection::harness::packet::{Packet, counter_extras, storage_extras};
use crate::protocol::{Dialect, VERSION};

const OK: u16 = 0x00;
const NOT_FOUND: u16 = 0x01;
const EXISTS: u16 = 0x02;
const TOO_LARGE: u16 = 0x03;
const INVALID: u16 = 0x04;
const NOT_STORED: u16 = 0x05;
const NOT_NUMERIC: u16 = 0x06;
const UNKNOWN: u16 = 0x81;

impl Conversation {
    /// Sends `request`, and returns the responses. Each response must echo the request's opcode and
    /// opaque.
    pub fn call(&mut self, request: &Packet) -> Vec<Packet> {
        let mut bytes = &self.exchange(&request.request())[..];
        let responses: Vec<_> = iter::from_fn(|| Packet::take_response(&mut bytes)).collect();
        assert_eq!(bytes, b"");
        let echoes = |r: &Packet| (r.opcode, r.opaque) == (request.opcode, request.opaque);
        assert!(responses.iter().all(echoes), "{responses:?}");
        responses
    }

    pub fn statuses(&mut self, request: &Packet) -> Vec<u16> {
        self.call(request).iter().map(|r| r.status).collect()
    }

    /// Returns the value of the key `a`.
    fn value(&mut self) -> Option<String> {
        let response = self.call(&Packet::new(0x00, b"", b"a", b"")).remove(0);
        (response.status == OK).then(|| String::from_utf8_lossy(&response.value).into_owned())
    }
}

fn set(value: &str) -> Packet {
    Packet::new(0x01, &storage_extras(7, 0), b"a", value.as_bytes())
}

#[test]
fn each_write_does_the_same_loud_and_quiet_and_a_quiet_one_reports_only_failure() {
    let (store, count) = (&storage_extras(0, 0)[..], &counter_extras(3, 50, 0)[..]);
    let (no_create, none) = (&counter_extras(3, 50, u32::MAX)[..], &b""[..]);
    #[rustfmt::skip]
    let cases = [
        // Opcodes, extras and value; the value before; the status; the value after.
        ([0x01, 0x11], store, "n", None, OK, Some("n")),
        ([0x01, 0x11], store, "", Some("o"), OK, Some("")),
        ([0x02, 0x12], store, "n", None, OK, Some("n")),
        ([0x02, 0x12], store, "n", Some("o"), EXISTS, Some("o")),
        ([0x03, 0x13], store, "n", None, NOT_FOUND, None),
        ([0x03, 0x13], store, "n", Some("o"), OK, Some("n")),
        ([0x04, 0x14], none, "", None, NOT_FOUND, None),
        ([0x04, 0x14], none, "", Some("o"), OK, None),
        ([0x05, 0x15], count, "", None, OK, Some("50")),
        ([0x05, 0x15], no_create, "", None, NOT_FOUND, None),
        ([0x05, 0x15], count, "", Some("9"), OK, Some("12")),
        ([0x05, 0x15], count, "", Some("o"), NOT_NUMERIC, Some("o")),
        ([0x06, 0x16], count, "", Some("2"), OK, Some("0")),
        ([0x0e, 0x19], none, "n", None, NOT_STORED, None),
        ([0x0e, 0x19], none, "n", Some("o"), OK, Some("on")),
        ([0x0f, 0x1a], none, "n", Some("o"), OK, Some("no")),
    ];
    each_split(Setup::default(), |session| {
        for ([loud, quiet], extras, value, before, status, after) in cases {
            for opcode in [loud, quiet] {
                session.call(&before.map_or(Packet::new(0x04, b"", b"a", b""), set));
                let statuses =
                    session.statuses(&Packet::new(opcode, extras, b"a", value.as_bytes()));
                let expected = (opcode == loud || status != OK).then_some(status);
                assert_eq!(statuses, expected.as_slice(), "{opcode:#x} on {before:?}");
                assert_eq!(session.value().as_deref(), after, "{opcode:#x}");
            }
        }
    });
}

#[test]
fn each_read_returns_its_parts_and_a_quiet_one_says_nothing_of_a_miss() {
    let second = &1_u32.to_be_bytes()[..];
    // Opcode and extras; whether it is quiet; the key and value that come back.
    let cases = [
        (0x00, &b""[..], false, "", "hi"),
        (0x09, b"", true, "", "hi"),
        (0x0c, b"", false, "a", "hi"),
        (0x0d, b"", true, "a", "hi"),
        (0x1c, second, false, "", ""),
        (0x1d, second, false, "", "hi"),
        (0x1e, second, true, "", "hi"),
        (0x23, second, false, "a", "hi"),
        (0x24, second, true, "a", "hi"),
    ];
    each_split(Setup::default(), |session| {
        for (opcode, extras, quiet, key, value) in cases {
            let missed = session.statuses(&Packet::new(opcode, extras, b"z", b""));
            assert_eq!(missed, (!quiet).then_some(NOT_FOUND).as_slice());
            let hit = Packet {
                cas: session.call(&set("hi"))[0].cas,
                ..Packet::new(opcode, &[0, 0, 0, 7], key.as_bytes(), value.as_bytes())
            };
            assert_eq!(session.call(&Packet::new(opcode, extras, b"a", b"")), [hit]);
            session.rig.advance(1100);
            assert_eq!(session.value().is_some(), extras.is_empty(), "{opcode:#x}");
        }
    });
}

#[test]
fn every_write_honours_a_cas_value() {
    let writes = [
        set("2"),
        Packet::new(0x03, &storage_extras(0, 0), b"a", b"2"),
        Packet::new(0x04, b"", b"a", b""),
        Packet::new(0x05, &counter_extras(1, 0, 0), b"a", b""),
        Packet::new(0x0e, b"", b"a", b"2"),
    ];
    each_split(Setup::default(), |session| {
        for mut write in writes.clone() {
            write.cas = session.call(&set("1"))[0].cas + 1;
            assert_eq!(session.statuses(&write), [EXISTS], "{write:?}");
            write.cas -= 1;
            let done = session.call(&write).remove(0);
            assert!(done.status == OK && done.cas != write.cas, "{done:?}");
        }
    });
}

#[test]
fn a_counter_comes_back_as_eight_bytes() {
    each_split(Setup::default(), |session| {
        let increment = Packet::new(0x05, &counter_extras(2, u64::MAX, 0), b"a", b"");
        assert_eq!(session.call(&increment)[0].value, [0xff; 8]);
        assert_eq!(session.call(&increment)[0].value, 1_u64.to_be_bytes());
    });
}

#[test]
fn the_server_commands_answer() {
    each_split(Setup::default(), |session| {
        let (noop, version) = (Packet::new(0x0a, b"", b"", b""), VERSION.as_bytes());
        assert_eq!(session.call(&noop), [noop]);
        let responses = session.call(&Packet::new(0x0b, b"", b"", b""));
        assert_eq!(responses[0].value, version);
        let verbosity = Packet::new(0x1b, &[0, 0, 0, 2], b"", b"");
        assert_eq!(session.statuses(&verbosity), [OK]);
        assert_eq!(session.rig.service.runtime.verbosity(), 2);

        let stat = |group: &[u8]| Packet::new(0x10, b"", group, b"");
        let stats = session.call(&stat(b""));
        assert!(stats.contains(&Packet::new(0x10, b"", b"version", version)));
        assert_eq!(stats.last(), Some(&stat(b"")));
        assert_eq!(session.call(&stat(b"settings"))[0].key, b"maxbytes");
        assert_eq!(session.statuses(&stat(b"bogus")), [NOT_FOUND]);
    });
}

#[test]
fn flush_acts_at_once_or_after_its_delay() {
    each_split(Setup::default(), |session| {
        session.call(&set("1"));
        assert_eq!(session.call(&Packet::new(0x18, b"", b"", b"")), []);
        assert_eq!(session.value(), None);
        session.call(&set("1"));
        let delayed = Packet::new(0x08, &[0, 0, 0, 2], b"", b"");
        assert_eq!(session.statuses(&delayed), [OK]);
        assert!(session.value().is_some());
        session.rig.advance(2100);
        assert_eq!(session.value(), None);
    });
}

#[test]
fn an_unknown_opcode_or_too_large_a_value_is_refused_and_its_body_skipped() {
    each_split(setup(|s| s.options.max_value_bytes = 1024), |session| {
        session.call(&set("1"));
        let unknown = Packet::new(0x50, b"abc", b"key", &set("2").request());
        assert_eq!(session.statuses(&unknown), [UNKNOWN]);
        assert_eq!(session.value().as_deref(), Some("1"));
        assert_eq!(session.statuses(&set(&"x".repeat(1025))), [TOO_LARGE]);
        assert_eq!(session.value(), None);
    });
}

#[test]
fn quit_and_inconsistent_lengths_close_the_connection() {
    for (request, statuses) in [
        (Packet::new(0x07, b"", b"", b""), &[OK][..]),
        (Packet::new(0x17, b"", b"", b""), &[]),
        (Packet::new(0x00, b"", b"", b""), &[INVALID]),
        (Packet::new(0x00, b"", &[b'k'; 251], b""), &[INVALID]),
        (Packet::new(0x00, b"", b"a", b"value"), &[INVALID]),
        (Packet::new(0x01, b"four", b"a", b"1"), &[INVALID]),
    ] {
        each_split(Setup::default(), |session| {
            assert_eq!(session.statuses(&request), statuses, "{request:?}");
            assert!(session.link.is_finished());
        });
    }
}

#[test]
fn a_connection_speaks_only_the_protocol_of_its_port_or_its_first_byte() {
    let (noop, line) = (&Packet::new(0x0a, b"", b"", b"").request()[..], b"mn\r\n");
    let mut session = Conversation::new(Setup::default());
    assert_eq!(session.exchange(&[noop, line].concat()).len(), 24);
    assert!(session.link.is_finished());

    let mut session = Conversation::new(setup(|s| s.dialect = Dialect::Binary));
    assert_eq!(session.exchange(line), b"");
    assert!(session.link.is_finished());

    let mut session = Conversation::new(setup(|s| s.dialect = Dialect::Text));
    let version = Packet::new(0x0b, b"", b"", b"").request();
    assert_eq!(
        session.exchange(&[&version[..], b"\n"].concat()),
        b"ERROR\r\n"
    );
}
