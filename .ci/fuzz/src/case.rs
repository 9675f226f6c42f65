//! Reads a fuzzer's input as a test case.
//!
//! The low bits of the first byte are the server's flags, so `@` stands for the defaults. The rest
//! is what the client sends, with marks for what a short input could not otherwise reach:
//!
//! | mark | meaning |
//! | --- | --- |
//! | `<tick>` | a second passes; over UDP, the next datagram begins |
//! | `<250>`, `<2000>`, `<17000>` | so many bytes of `x` |
//! | `<gap>` | 1,000 spaces |
//! | `<00>` to `<ff>` | that byte, so that seeds are text |

use std::hash::{DefaultHasher, Hash, Hasher};

use ringcached::internals::Dialect;
use ringcached::internals::harness::Setup;

/// The most bytes that a case sends. Longer cases are cut, because they are slow and find nothing
/// new.
const MAX_BYTES: usize = 200_000;

pub struct FuzzCase {
    pub setup: Setup,
    /// The bytes that the client sends, split at each `<tick>`.
    pub bursts: Vec<Vec<u8>>,
    /// The seed of the random choices, such as where reads and writes end.
    pub seed: u64,
}

impl FuzzCase {
    pub fn read(input: &[u8], dialect: Dialect) -> Option<Self> {
        let (&flags, script) = input.split_first()?;
        let mut hasher = DefaultHasher::new();
        input.hash(&mut hasher);
        Some(Self {
            setup: setup(flags, dialect),
            bursts: expand(script),
            seed: hasher.finish(),
        })
    }
}

fn setup(flags: u8, dialect: Dialect) -> Setup {
    let flag = |bit: u8| flags & (1 << bit) != 0;
    let mut setup = Setup {
        dialect,
        buffer_bytes: 1 << 20,
        logins: if flag(0) { &[("user", "word")] } else { &[] },
        ..Setup::default()
    };
    setup.options.max_value_bytes = 40_000;
    setup.options.ceiling_bytes = 64 << 20;
    setup.options.memory_bytes = if flag(1) { 2 << 20 } else { 16 << 20 };
    setup.options.evictions = !flag(2);
    setup.options.cas = !flag(3);
    setup.options.track_sizes = flag(4);
    (setup.rules.flush, setup.rules.dump) = (!flag(5), !flag(5));
    setup.rules.shutdown = flag(5);
    setup
}

fn expand(mut script: &[u8]) -> Vec<Vec<u8>> {
    let (mut bursts, mut burst, mut total) = (Vec::new(), Vec::new(), 0);
    while let Some(&first) = script.first()
        && total < MAX_BYTES
    {
        let mark = leading_mark(script);
        let hex = mark.filter(|mark| mark.len() == 2);
        let (byte, count, used) = match mark {
            Some(name @ "tick") => {
                bursts.push(std::mem::take(&mut burst));
                (0, 0, name.len() + 2)
            }
            Some(name @ "gap") => (b' ', 1000, name.len() + 2),
            Some(name @ ("250" | "2000" | "17000")) => {
                (b'x', name.parse().expect("digits"), name.len() + 2)
            }
            _ => match hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
                Some(byte) => (byte, 1, 4),
                None => (first, 1, 1),
            },
        };
        burst.resize(burst.len() + count, byte);
        total += count;
        script = &script[used..];
    }
    bursts.push(burst);
    bursts
}

fn leading_mark(script: &[u8]) -> Option<&str> {
    let rest = script.strip_prefix(b"<")?;
    let len = rest.iter().take(6).position(|&byte| byte == b'>')?;
    str::from_utf8(&rest[..len]).ok()
}
