//! Runs an input through a connection. Each input gets a new server, so that a finding can be
//! replayed. These properties are checked:
//!
//! - The replies do not change when reads and writes end at other places, turns are short, or other
//!   connections hold the buffer budget. The replies over UDP equal those over a stream. The
//!   comparison needs a second server, and setting up a server is most of an input's cost, so only
//!   one input in [`COMPARED_ONE_IN`] is compared.
//! - The connection always finishes, and its replies are complete.
//! - After the close, the budget is back at zero and the store passes its integrity check.

use std::sync::Once;

use fastrand::Rng;
use memchr::memmem::find;
use ringcached::internals::harness::{ClientLink, Rig};
use ringcached::internals::{Delete, Dialect, Expiry, Mode, Put, udp};

use crate::case::FuzzCase;

const COMPARED_ONE_IN: u64 = 4;

/// The pages that a new server's store starts with: none, or one page for large values.
#[derive(Clone, Copy)]
enum Start {
    NoPages,
    LargePage,
}

/// Sends the input over a stream, in pieces.
pub fn stream(input: &[u8], dialect: Dialect) {
    assert_agreement(|start| try_stream(input, dialect, start));
}

/// Sends each burst of the input as a datagram.
pub fn datagrams(input: &[u8]) {
    assert_agreement(|start| try_datagrams(input, start));
}

/// Runs `compare`, and panics if the two servers differ for a reason other than the following.
///
/// A large value that is refused takes a page if it arrives in pieces, but not if it arrives whole.
/// That page shows in `stats`, and in the slab classes of later items. So a difference counts only
/// if it remains when both servers have the page from the start.
fn assert_agreement(compare: impl Fn(Start) -> Result<(), String>) {
    if let Err(difference) = compare(Start::NoPages).or_else(|_| compare(Start::LargePage)) {
        panic!("{difference}");
    }
}

fn try_stream(input: &[u8], dialect: Dialect, start: Start) -> Result<(), String> {
    let Some(mut case) = FuzzCase::read(input, dialect) else {
        return Ok(());
    };
    let whole = is_compared(&case).then(|| {
        converse(&case, start, |rig, link, burst| {
            link.deliver(rig, burst);
            link.drain(rig);
        })
    });
    let mut rng = Rng::with_seed(case.seed);
    case.setup.network.requests_per_turn = rng.usize(1..40);
    let pieces = converse(&case, start, |rig, link, burst| {
        trickle(rig, link, burst, &mut rng);
    });
    assert_whole_replies(&pieces);
    whole.map_or(Ok(()), |whole| compare_replies(&whole, &pieces))
}

fn try_datagrams(input: &[u8], start: Start) -> Result<(), String> {
    let Some(case) = FuzzCase::read(input, Dialect::Either) else {
        return Ok(());
    };
    let mut rig = new_rig(&case, start);
    let mut twin = is_compared(&case).then(|| new_rig(&case, start));
    for request in &case.bursts {
        let datagrams = rig.datagram(request);
        let Some((id, payload)) = udp::parse(request) else {
            continue;
        };
        let reply = reassemble(id, &datagrams);
        if reply.starts_with(b"SERVER_ERROR reply too large") {
            break;
        }
        if let Some(twin) = &mut twin {
            let mut link = twin.connect(0);
            link.refuse_jobs();
            let streamed = link.exchange(twin, payload);
            link.close(twin);
            compare_replies(&streamed, &reply)?;
            tick(twin);
        }
        tick(&mut rig);
    }
    rig.check_at_rest();
    Ok(())
}

/// Returns whether the case also runs on a second server. A case that may ask for `stats latency`
/// never does, because that counts replies as they are sent and so depends on how the input
/// arrives.
fn is_compared(case: &FuzzCase) -> bool {
    case.seed.is_multiple_of(COMPARED_ONE_IN) && find(&case.bursts.concat(), b"latency").is_none()
}

fn new_rig(case: &FuzzCase, start: Start) -> Rig {
    // Clearing the huge pages of a new store would take most of the time.
    static SMALL_PAGES: Once = Once::new();
    SMALL_PAGES.call_once(|| nix::sys::prctl::set_thp_disable(true).expect("Linux 3.15 or later"));
    let rig = Rig::new(case.setup.clone());
    if let Start::LargePage = start {
        let (store, now) = (&rig.service.store, rig.now());
        let (key, put) = (
            store.key(b"large"),
            Put::new(Mode::Set, &[0; 17_000], 0, Expiry::NEVER),
        );
        assert!(store.put(key, &put, now).is_ok());
        assert!(store.delete(key, &Delete::default(), now).is_ok());
    }
    rig
}

fn tick(rig: &mut Rig) {
    rig.advance(1000);
    rig.upkeep();
}

/// Has `feed` deliver each burst to one connection of a new server. Returns all the replies.
fn converse(
    case: &FuzzCase,
    start: Start,
    mut feed: impl FnMut(&mut Rig, &mut ClientLink, &[u8]),
) -> Vec<u8> {
    let mut rig = new_rig(case, start);
    let mut link = rig.connect(0);
    for burst in &case.bursts {
        feed(&mut rig, &mut link, burst);
        tick(&mut rig);
    }
    link.half_close(&mut rig);
    link.drain(&mut rig);
    assert!(link.is_finished(), "stuck at {:?}", link.wait());
    let replies = std::mem::take(&mut link.replies);
    link.close(&mut rig);
    rig.check_at_rest();
    replies
}

/// Delivers `burst` in random pieces, and takes the replies as a slow client would. Half of the
/// time, other connections seem to hold the whole buffer budget.
fn trickle(rig: &mut Rig, link: &mut ClientLink, mut burst: &[u8], rng: &mut Rng) {
    const ALL_BYTES: usize = 1 << 30;
    let service = rig.service.clone();
    let crowd_bytes = if rng.bool() { ALL_BYTES as isize } else { 0 };
    service.budget.add(crowd_bytes);
    let longest = (1 << rng.u32(..8)).max(burst.len() / 100);
    while !burst.is_empty() {
        let read;
        (read, burst) = burst.split_at(rng.usize(1..=longest).min(burst.len()));
        if rng.bool() {
            link.deliver_in_place(rig, read);
        } else {
            link.deliver(rig, read);
        }
        if rng.bool() {
            link.send(rig, rng.usize(..4 * longest));
        }
        if rng.bool() {
            rig.turn();
            link.resume(rig);
        }
    }
    link.drain(rig);
    service.budget.add(-crowd_bytes);
}

fn reassemble(id: [u8; 2], datagrams: &[Vec<u8>]) -> Vec<u8> {
    let count = (datagrams.len() as u16).to_be_bytes();
    let mut reply = Vec::new();
    for (datagram, sequence) in datagrams.iter().zip(0_u16..) {
        assert!(datagram.len() <= udp::MAX_DATAGRAM_BYTES);
        let (header, payload) = datagram.split_at(8);
        let expected = [id, sequence.to_be_bytes(), count, [0, 0]];
        assert_eq!(header, expected.as_flattened());
        reply.extend_from_slice(payload);
    }
    reply
}

/// Asserts that binary replies are whole packets, and that text replies end with CRLF.
fn assert_whole_replies(mut replies: &[u8]) {
    if replies.first() != Some(&0x81) {
        return assert!(replies.is_empty() || replies.ends_with(b"\r\n"));
    }
    while let Some(header) = replies.first_chunk::<24>() {
        let key_len = usize::from(u16::from_be_bytes([header[2], header[3]]));
        let body_len = u32::from_be_bytes([header[8], header[9], header[10], header[11]]) as usize;
        assert!(header[0] == 0x81 && key_len + usize::from(header[4]) <= body_len);
        replies = &replies[24 + body_len..];
    }
    assert!(replies.is_empty(), "part of a header");
}

fn compare_replies(expected: &[u8], actual: &[u8]) -> Result<(), String> {
    let (expected, actual) = (without_traffic(expected), without_traffic(actual));
    if expected == actual {
        return Ok(());
    }
    let (expected, actual) = (expected.escape_ascii(), actual.escape_ascii());
    Err(format!("replies differ:\n{expected}\n{actual}"))
}

/// Removes the part of `stats` that counts bytes, turns and waits, because those counts rightly
/// depend on where reads end.
fn without_traffic(mut replies: &[u8]) -> Vec<u8> {
    let mut kept = Vec::new();
    while let Some(start) = find(replies, b"rusage_user")
        && let Some(len) = find(&replies[start..], b"limit_maxbytes")
    {
        kept.extend_from_slice(&replies[..start]);
        replies = &replies[start + len..];
    }
    [&kept, replies].concat()
}
