//! `-Y`: the text login, SASL, and the little that works before either.

use crate::connection::Wait;
use crate::connection::harness::Setup;
use crate::connection::harness::conversation::{Conversation, check_with, each_split, setup};
use crate::connection::harness::packet::{Packet, storage_extras};

const AUTH_ERROR: u16 = 0x20;

fn guarded() -> Setup {
    setup(|s| {
        s.logins = &[("ann", "secret"), ("bob", "two words")];
        s.rules.shutdown = true;
    })
}

fn sasl(message: &[u8]) -> Packet {
    Packet::new(0x21, b"", b"PLAIN", message)
}

#[test]
fn a_text_login_opens_the_text_and_meta_commands() {
    check_with(
        guarded(),
        "set k 0 0 9|ann secre      => CLIENT_ERROR authentication failure
         set k 0 0 10|bob secret    => CLIENT_ERROR authentication failure
         set k 0 0 9|annsecret      => CLIENT_ERROR bad authentication token format
         set k 0 0 13|bob two words|ms a 2000|{2000}|get k => STORED|HD|END
         mg a s                     => HD s2000",
    );
}

#[test]
fn before_a_text_login_nothing_is_read_written_flushed_or_reported() {
    let requests = "get a,get a a a,gat 1 a,add b 0 0 1|1,append a 0 0 1|1,set a 0 0 2000|{2000},\
        delete a,incr a 1,touch a -1,mg a v,ms a 1|2,md a,ma a,me a,flush_all,flush_prefix a,stats,\
        stats cachedump 1 0,lru_crawler metadump all,cache_memlimit 8,verbosity 2,shutdown";
    each_split(guarded(), |session| {
        let mut member = session.rig.connect(0);
        let login = b"set k 0 0 10\r\nann secret\r\nset a 0 0 1\r\n1\r\n";
        member.exchange(&mut session.rig, login);
        for request in requests.split(',') {
            session.play(&format!("{request} => CLIENT_ERROR unauthenticated"));
        }
        let replies = member.exchange(&mut session.rig, b"get a b\r\n");
        assert_eq!(replies, b"VALUE a 0 1\r\n1\r\nEND\r\n");
        member.close(&mut session.rig);
    });
}

#[test]
fn before_sasl_only_version_quit_and_the_mechanisms_answer() {
    each_split(guarded(), |session| {
        let set = Packet::new(0x01, &storage_extras(0, 0), b"a", b"ann secret");
        for refused in [
            &set,
            &Packet::new(0x00, b"", b"a", b""),
            &Packet::new(0x09, b"", b"a", b""),
            &Packet::new(0x08, b"", b"", b""),
            &Packet::new(0x10, b"", b"", b""),
            &sasl(b"\0ann\0wrong"),
            &sasl(b"ann secret"),
            &sasl(b"bob\0ann\0secret"),
            &sasl(&[b'x'; 2000]),
            &Packet::new(0x22, b"", b"PLAIN", b""),
            &Packet::new(0x21, b"", b"CRAM-MD5", b"\0ann\0secret"),
        ] {
            assert_eq!(session.statuses(refused), [AUTH_ERROR], "{refused:?}");
        }
        assert_eq!(session.statuses(&Packet::new(0x0b, b"", b"", b"")), [0]);
        let mechanisms = session.call(&Packet::new(0x20, b"", b"", b""));
        assert_eq!(mechanisms[0].value, b"PLAIN");
        assert_eq!(session.statuses(&sasl(b"ann\0ann\0secret")), [0]);
        assert_eq!(session.statuses(&set), [0]);
        assert_eq!(session.statuses(&Packet::new(0x07, b"", b"", b"")), [0]);
    });
}

#[test]
fn sasl_may_name_its_mechanism_in_any_case_and_send_the_login_in_a_second_step() {
    each_split(guarded(), |session| {
        let (start, get) = (
            Packet::new(0x21, b"", b"plain", b""),
            Packet::new(0x00, b"", b"a", b""),
        );
        for _ in 0..2 {
            assert_eq!(session.statuses(&start), [0x21]);
            assert_eq!(session.statuses(&get), [AUTH_ERROR]);
            assert_eq!(
                session.statuses(&Packet::new(0x22, b"", b"Plain", b"\0ann\0secret")),
                [0]
            );
            assert_eq!(session.statuses(&get), [1]);
        }
    });
}

#[test]
fn a_failed_second_login_ends_the_first_at_once() {
    let large = Packet::new(0x01, &storage_extras(0, 0), b"a", &[0; 100_000]).request();
    let mut session = Conversation::new(guarded());
    session.call(&sasl(b"\0ann\0secret"));
    let requests = [&sasl(b"\0ann\0wrong").request(), &large[..100]].concat();
    let mut replies = &session.exchange(&requests)[..];
    for _ in 0..2 {
        let status = Packet::take_response(&mut replies).map(|r| r.status);
        assert_eq!(status, Some(AUTH_ERROR));
    }
    assert_eq!(session.link.connection.buffer_bytes(), 0);
}

#[test]
fn without_logins_sasl_is_an_unknown_command() {
    let mut session = Conversation::new(Setup::default());
    assert_eq!(session.statuses(&sasl(b"\0ann\0secret")), [0x81]);
}

#[test]
fn before_a_login_little_is_buffered() {
    let Conversation {
        mut rig, mut link, ..
    } = Conversation::new(guarded());
    while link.wants_input(&rig) {
        rig.turn();
        link.deliver(&mut rig, &b"get a\r\n".repeat(100));
    }
    assert_eq!(link.wait(), Wait::Output);
    assert!(link.connection.buffer_bytes() <= 16 << 10);
}

#[test]
fn logins_are_counted() {
    let mut session = Conversation::new(guarded());
    session.ask("set k 0 0 3|a b|set k 0 0 10|ann secret");
    session.expect_stats("stats", "auth_cmds=2 auth_errors=1 cmd_set=0 curr_items=0");
}

#[test]
fn an_absurd_length_before_a_login_is_refused_and_not_awaited() {
    each_split(guarded(), |session| {
        session.play(
            "set x 0 0 2000000000 => CLIENT_ERROR unauthenticated
             ms x 2000000000 => CLIENT_ERROR unauthenticated
             set x 0 0 2000|{2000} => CLIENT_ERROR unauthenticated
             set k 0 0 10|ann secret => STORED",
        );
    });
    let (mut session, mut request) = (Conversation::new(guarded()), sasl(b"").request());
    request[8..12].copy_from_slice(&2_000_000_000_u32.to_be_bytes());
    let response = Packet::take_response(&mut &session.exchange(&request)[..]);
    assert_eq!(response.map(|it| it.status), Some(AUTH_ERROR));
    assert!(session.link.is_finished());
}
