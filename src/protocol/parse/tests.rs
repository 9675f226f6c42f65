//! Checks that the parsers find the same requests however the input is split into socket reads.

use super::{Dialect, First, Parser};
use crate::clock::Now;
use crate::protocol::Operation;

const MAX_VALUE_BYTES: usize = 16;

/// Parses `reads` as a connection does, which calls the parser again only once the input has the
/// length that the parser asked for. Returns each request's outline and its full debug text.
fn parse<'a>(reads: impl IntoIterator<Item = &'a [u8]>) -> Vec<(String, String)> {
    let (mut parser, now) = (Parser::new(Dialect::Either), Now::new(0, 0));
    let (mut input, mut needed, mut requests) = (Vec::new(), 1, Vec::new());
    for read in reads {
        input.extend_from_slice(read);
        while input.len() >= needed {
            let mut first = First::Nothing;
            let rest = parser.parse(&input, MAX_VALUE_BYTES, now, &mut first);
            match first {
                First::Read(read) => {
                    let outline = format!("Get:{}", read.key.escape_ascii());
                    requests.push((outline, format!("{:?}", read.reply(&input))));
                }
                First::Request(request) => {
                    let outline = outline(request.key, &request.operation);
                    requests.push((outline, format!("{request:?}")));
                    if matches!(request.operation, Operation::Close(_)) {
                        return requests;
                    }
                }
                First::Nothing => {
                    let len = rest.needed.unwrap();
                    assert!(
                        len > input.len() - rest.start,
                        "asks for what it already has"
                    );
                }
            }
            input.drain(..rest.start);
            (parser, needed) = (rest.parser, rest.needed.unwrap_or(1));
        }
    }
    assert_eq!(input, b"", "input is left over");
    requests
}

/// Returns a short description of a request, such as `Put:key=value` or `Admin`.
fn outline(key: &[u8], operation: &Operation) -> String {
    let mut outline = format!("{operation:?}");
    outline.truncate(outline.find(['(', ' ']).unwrap_or(outline.len()));
    if !key.is_empty() {
        outline += &format!(":{}", key.escape_ascii());
    }
    if let Operation::Put(put) = operation {
        outline += &format!("={}", put.value.escape_ascii());
    }
    outline
}

/// Joins all the cases into one pipeline. Checks that pipeline whole, split in two at every byte,
/// and in reads of 1 to 9 bytes.
fn check(cases: &[(impl AsRef<[u8]>, &str)]) {
    let input: Vec<u8> = (cases.iter().flat_map(|case| case.0.as_ref()).copied()).collect();
    let whole = parse([&input[..]]);
    let outlines: Vec<_> = whole.iter().map(|(outline, _)| outline).collect();
    let expected: Vec<_> = cases.iter().flat_map(|case| case.1.split(' ')).collect();
    assert_eq!(outlines, expected);
    for at in 0..input.len() {
        assert!(parse([&input[..at], &input[at..]]) == whole, "cut at {at}");
    }
    for len in 1..10 {
        assert!(parse(input.chunks(len)) == whole, "reads of {len}");
    }
}

#[test]
fn text_requests_do_not_depend_on_where_reads_end() {
    check(&[
        ("get a\r\n", "Get:a"),
        ("get  a   bb\n", "Get:a Get:bb"),
        ("gets a \r\n", "Get:a EndOfValues"),
        ("get a\rb\r\r\n", r"Get:a\rb\r"),
        ("gat 5 a b\r\n", "Fetch:a Fetch:b"),
        ("gats x a b\r\n", "Reject"),
        ("get \r\n", "Reject"),
        ("set a 1 2 4\r\n\r\n\r\n\r\n", r"Put:a=\r\n\r\n"),
        ("cas a 1 2 0 3 noreply\n\r\n", "Put:a="),
        ("add a 0 0 17\r\nget a b c d e f\r\n\r\n", "Oversized:a"),
        ("append a x 0 3\r\nmn\n\r\n", "Reject"),
        ("prepend a 0 0 1\r\nabc", "Reject:a"),
        ("delete a 5\r\n", "Delete:a"),
        ("incr a 1\r\ntouch a 1\r\n", "Arithmetic:a Fetch:a"),
        ("\r\nbogus\r\n", "Reject Reject"),
        ("stats \r\nflush_all 1 noreply\r\n", "Admin Admin"),
        ("quit\r\n", "Close"),
    ]);
}

#[test]
fn the_limits_on_keys_and_lines_do_not_depend_on_where_reads_end() {
    let (key, spaces) = ("k".repeat(250), " ".repeat(2100));
    check(&[
        (format!("get {key}\r\n"), &format!("Get:{key}")),
        (format!("get a {key}k\r\n"), "Get:a Reject"),
        (format!("get {key}k\n"), "Reject"),
        (format!("get {key}\r a\r\n"), "Reject"),
        (format!("gets a{spaces}b\r\n"), "Get:a Get:b"),
        (format!("version{spaces}\r\n"), "Close"),
    ]);
}

#[test]
fn meta_requests_do_not_depend_on_where_reads_end() {
    check(&[
        ("mg a v  t Oid \r\n", "Fetch:a"),
        ("mg YQ== b k\n", "Fetch:YQ=="),
        ("ms a 2 T5 F1 MA\r\n\r\n\r\n", r"Put:a=\r\n"),
        ("ms a 4 Y\r\nmn\r\n\r\n", "Reject"),
        ("ms a 17\r\nmn\r\nmn\r\nmn\r\nmn\r\nx\r\n", "Oversized:a"),
        ("md a I T1 q\r\n", "Delete:a"),
        ("ma a N0 J1 D2 M-\r\n", "Arithmetic:a"),
        ("me a\r\nmn\r\nmg\r\n", "Describe:a Admin Reject"),
    ]);
}

#[test]
fn binary_requests_do_not_depend_on_where_reads_end() {
    let packet = |opcode: u8, extras_len: u8, key: &str, value: &str| {
        let mut bytes = vec![1; 24 + usize::from(extras_len)];
        let (key_len, body_len) = (
            key.len() as u8,
            extras_len + (key.len() + value.len()) as u8,
        );
        let header = [
            0x80, opcode, 0, key_len, extras_len, 0, 0, 0, 0, 0, 0, body_len,
        ];
        bytes[..12].copy_from_slice(&header);
        [&bytes, key.as_bytes(), value.as_bytes()].concat()
    };
    check(&[
        (packet(0x0d, 0, "a", ""), "Get:a"),
        (packet(0x01, 8, "a", "\r\n"), r"Put:a=\r\n"),
        (packet(0x0e, 0, "a", ""), "Put:a="),
        (packet(0x02, 8, "a", "seventeen bytes.."), "Oversized:a"),
        (packet(0x50, 3, "", "value"), "Reject"),
        (packet(0x04, 0, "a", ""), "Delete:a"),
        (packet(0x05, 20, "a", ""), "Arithmetic:a"),
        (packet(0x1d, 4, "a", ""), "Fetch:a"),
        (packet(0x21, 0, "PLAIN", "\0a\0b"), "SaslPlain:PLAIN"),
        (packet(0x0a, 0, "", ""), "Admin"),
        (packet(0x00, 4, "a", ""), "Close"),
    ]);
}
