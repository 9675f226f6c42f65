//! The kit's figures are worth only as much as its checks. These run the checker against the
//! floor's replies, whole, split and damaged.

#[path = "floor/answer.rs"]
mod answer;
mod item;
mod wire;

use item::Item;
use wire::{Exchange, Protocol, Tally};

const PROTOCOLS: [Protocol; 4] = [
    Protocol::Text,
    Protocol::Meta,
    Protocol::Binary,
    Protocol::QuietBinary,
];

/// An exchange that waits for three values and a store, and the right replies.
fn conversation(protocol: Protocol) -> (Exchange, Vec<u8>) {
    let mut exchange = Exchange::new(protocol);
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    exchange.get(&mut requests, [Item::new(7, 100), Item::new(u32::MAX, 3)]);
    exchange.set(&mut requests, Item::new(8, 100), 0);
    exchange.get(&mut requests, [Item::new(9, 8)]);
    assert_eq!(
        answer::answer(&requests, &mut replies).unwrap(),
        requests.len()
    );
    (exchange, replies)
}

fn is_accepted(mut exchange: Exchange, replies: &[u8]) -> bool {
    let mut tally = Tally::default();
    exchange.check(replies, &mut tally).is_ok()
        && exchange.is_answered()
        && tally.require_all_served().is_ok()
}

#[test]
fn right_replies_pass_however_they_are_split() {
    for protocol in PROTOCOLS {
        for split in 0..conversation(protocol).1.len() {
            let (mut exchange, replies) = conversation(protocol);
            let mut tally = Tally::default();
            let used = exchange.check(&replies[..split], &mut tally).unwrap();
            exchange.check(&replies[used..], &mut tally).unwrap();
            assert!(exchange.is_answered());
            assert_eq!((tally.hits, tally.hit_bytes, tally.keys()), (3, 111, 4));
        }
    }
}

#[test]
fn any_changed_byte_fails_a_text_or_meta_reply() {
    for protocol in [Protocol::Text, Protocol::Meta] {
        for position in 0..conversation(protocol).1.len() {
            let (exchange, mut replies) = conversation(protocol);
            replies[position] ^= 1;
            assert!(!is_accepted(exchange, &replies), "{protocol:?} {position}");
        }
    }
}

#[test]
fn any_changed_byte_but_the_data_type_and_cas_fails_a_binary_hit() {
    for position in 0..24 + 4 + 100 {
        let (exchange, mut replies) = conversation(Protocol::Binary);
        replies[position] ^= 1;
        let unchecked = matches!(position, 5 | 16..24);
        assert_eq!(is_accepted(exchange, &replies), unchecked, "{position}");
    }
}

#[test]
fn any_changed_byte_but_the_data_type_and_cas_fails_a_quiet_multiget() {
    let second_hit = 24 + 4 + 20 + 100;
    let noop = second_hit + 24 + 4 + 20 + 3;
    for (start, end) in [(0, second_hit), (second_hit, noop), (noop, noop + 24)] {
        for position in start..end {
            let (exchange, mut replies) = conversation(Protocol::QuietBinary);
            replies[position] ^= 1;
            let unchecked = matches!(position - start, 5 | 16..24);
            assert_eq!(is_accepted(exchange, &replies), unchecked, "{position}");
        }
    }
}

#[test]
fn a_quiet_multiget_is_a_getkq_for_each_key_and_a_noop() {
    let mut requests = Vec::new();
    Exchange::new(Protocol::QuietBinary).get(&mut requests, [Item::new(1, 8), Item::new(2, 8)]);
    let starts: Vec<_> = requests.chunks(24 + 20).map(|p| [p[0], p[1]]).collect();
    assert_eq!(starts, [[0x80, 0x0d], [0x80, 0x0d], [0x80, 0x0a]]);
    assert_eq!(requests.len(), 2 * (24 + 20) + 24);
}

#[test]
fn a_quiet_get_without_a_reply_is_a_miss() {
    let second_hit = 24 + 4 + 20 + 100;
    for hit in [0..second_hit, second_hit..second_hit + 24 + 4 + 20 + 3] {
        let (mut exchange, mut replies) = conversation(Protocol::QuietBinary);
        replies.drain(hit);
        let mut tally = Tally::default();
        exchange.check(&replies, &mut tally).unwrap();
        assert!(exchange.is_answered());
        assert_eq!((tally.hits, tally.misses), (2, 1));
    }
}

#[test]
fn a_reply_that_nothing_asked_for_fails() {
    for protocol in PROTOCOLS {
        let (exchange, replies) = conversation(protocol);
        assert!(!is_accepted(exchange, &replies.repeat(2)));
    }
}

#[test]
fn misses_and_refusals_are_counted_and_fail_a_timed_load() {
    let (mut exchange, _) = conversation(Protocol::Text);
    let mut tally = Tally::default();
    exchange
        .check(b"END\r\nSERVER_ERROR out of memory\r\nEND\r\n", &mut tally)
        .unwrap();
    assert_eq!((tally.misses, tally.refused), (3, 1));
    assert!(tally.require_all_served().is_err());
}

#[test]
fn sizes_around_a_mean_span_half_to_one_and_a_half_times_it() {
    let sizes = (0..10_000).map(|id| Item::around(id, 100).value_bytes);
    assert_eq!(
        (sizes.clone().min(), sizes.clone().max()),
        (Some(50), Some(150))
    );
    assert!(sizes.sum::<u32>().abs_diff(1_000_000) < 10_000);
}
