//! Checks the parsers of the three protocols without a store. The parsed requests must not depend
//! on where reads end. With no store to set up, this target runs far more inputs than the targets
//! that use a connection.

use std::fmt::Write;

use fastrand::Rng;
use ringcached::internals::{Dialect, First, Now, Operation, Parser};

use crate::case::FuzzCase;

/// Parses the input whole and in pieces, on a port that takes either protocol.
pub fn check(input: &[u8]) {
    let Some(case) = FuzzCase::read(input, Dialect::Either) else {
        return;
    };
    let (bytes, mut rng) = (case.bursts.concat(), Rng::with_seed(case.seed));
    let longest = (1 << rng.u32(..8)).max(bytes.len() / 100);
    let whole = requests(&case, &bytes, || bytes.len());
    assert_eq!(whole, requests(&case, &bytes, || rng.usize(1..=longest)));
}

/// Parses `bytes`, and returns a line for each request. Like a connection, it calls the parser
/// again only once the number of bytes that the parser asked for has arrived.
fn requests(case: &FuzzCase, bytes: &[u8], mut next_read_len: impl FnMut() -> usize) -> String {
    let (mut parser, now) = (
        Parser::new(Dialect::Either),
        Now::new(1000, 1_800_000_000_000),
    );
    let (mut start, mut end, mut needed, mut lines) = (0, 0, 1, String::new());
    while end < bytes.len() {
        end = bytes.len().min(end + next_read_len());
        while end - start >= needed {
            let (input, mut first) = (&bytes[start..end], First::Nothing);
            let rest = parser.parse(input, case.setup.options.max_value_bytes, now, &mut first);
            match first {
                First::Read(read) => {
                    writeln!(lines, "{:?} {:?}", InputRange(read.key), read.reply(input)).unwrap()
                }
                First::Request(mut request) => {
                    // Printing a value byte by byte would take most of the time.
                    if let Operation::Put(put) = &mut request.operation {
                        write!(lines, "{:?} ", InputRange(std::mem::take(&mut put.value))).unwrap();
                    }
                    let key = InputRange(std::mem::take(&mut request.key));
                    writeln!(lines, "{key:?} {request:?}").unwrap();
                    if matches!(request.operation, Operation::Close(_)) {
                        return lines;
                    }
                }
                First::Nothing => assert!(
                    rest.needed > Some(input.len() - rest.start),
                    "it asks for what it has"
                ),
            }
            start += rest.start;
            (parser, needed) = (rest.parser, rest.needed.unwrap_or(1));
        }
    }
    lines
}

/// A slice of the input, which is printed as its address and length.
struct InputRange<'a>(&'a [u8]);

impl std::fmt::Debug for InputRange<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            [] => f.write_str("[]"),
            bytes => write!(f, "{:p}+{}", bytes.as_ptr(), bytes.len()),
        }
    }
}
