//! The time to parse one request, or one key of a multi-get.

use std::hint::black_box;

use std::time::Instant;

use ringcached::internals::{Dialect, Parser, Read, Request, Sink};

use crate::{ROUNDS, median, nanos_each, now};

const KEY: &str = "key:0123456789abcdef";

pub fn run() {
    let value = "v".repeat(100);
    let binary_header = [[0x80, 0, 0, 20, 0, 0, 0, 0, 0, 0, 0, 20], [0; 12]];
    let requests: [(&str, Vec<u8>); 6] = [
        ("get", format!("get {KEY}\r\n").into()),
        (
            "get of 100 keys",
            format!("get{}\r\n", format!(" {KEY}").repeat(100)).into(),
        ),
        ("set", format!("set {KEY} 0 0 100\r\n{value}\r\n").into()),
        ("meta get", format!("mg {KEY} v f\r\n").into()),
        ("meta set", format!("ms {KEY} 100 T0\r\n{value}\r\n").into()),
        (
            "binary get",
            [binary_header.as_flattened(), KEY.as_bytes()].concat(),
        ),
    ];
    for (name, request) in requests {
        let input = request.repeat((64 << 10) / request.len());
        let round = |_| {
            let started = Instant::now();
            let parsed = (0..500).map(|_| parse_all(black_box(&input))).sum();
            nanos_each(started.elapsed(), parsed)
        };
        println!(
            "  {name:<28}{:>8.1} ns",
            median((0..ROUNDS).map(round).collect())
        );
    }
}

struct KeyCounter(usize);

impl KeyCounter {
    fn add(&mut self, key: &[u8]) {
        assert_eq!(key.len(), KEY.len());
        self.0 += 1;
    }
}

impl Sink<'_> for KeyCounter {
    fn is_full(&self) -> bool {
        false
    }

    fn read(&mut self, read: Read) {
        self.add(black_box(&read).key)
    }

    fn request(&mut self, request: Request, _: usize, _: Parser) {
        self.add(black_box(&request).key)
    }
}

fn parse_all(input: &[u8]) -> usize {
    let mut count = KeyCounter(0);
    Parser::new(Dialect::Either).parse(input, 1 << 20, now(), &mut count);
    count.0
}
