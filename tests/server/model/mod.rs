//! A model of the cache's contents: random writes, the effect that each must have, and a way to
//! read everything that a server holds.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::common::{BINARY, Client, ServerProcess, run_to_end};

/// Expiry times are multiples of this many seconds, so that an item's remaining time still shows
/// which one it was given.
const LIFE_UNIT: i64 = 100_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModelEntry {
    pub value: String,
    pub flags: u32,
    /// The item's lifetime in multiples of `LIFE_UNIT`, or 0 if it never expires.
    pub life: i64,
}

pub type Contents = BTreeMap<String, ModelEntry>;

#[derive(Clone, Debug)]
pub enum ModelWrite {
    Set(String, ModelEntry),
    Append(String, String),
    Touch(String, i64),
    Delete(String),
    FlushPrefix(String),
    Flush,
}

impl ModelWrite {
    /// Draws a random write to one of a hundred keys that start with `prefix`.
    pub fn draw(rng: &mut Rng, prefix: &str) -> Self {
        let key = format!("{prefix}{}", rng.u32(..100));
        let (text, life) = (format!("{:08x}", rng.u32(..)), rng.i64(0..3));
        let value = text.repeat([0, 1, 12, 200, 2500][rng.usize(..5)]);
        match rng.u32(..200) {
            0 => Self::FlushPrefix(key),
            1..30 => Self::Delete(key),
            30..60 => Self::Touch(key, life),
            60..80 => Self::Append(key, text),
            _ => Self::Set(
                key,
                ModelEntry {
                    value,
                    flags: rng.u32(..3),
                    life,
                },
            ),
        }
    }

    /// Returns the write as a text command. Every such command has a reply of one line.
    pub fn request(&self) -> String {
        match self {
            Self::Set(key, ModelEntry { value, flags, life }) => {
                format!(
                    "set {key} {flags} {} {}\r\n{value}\r\n",
                    life * LIFE_UNIT,
                    value.len()
                )
            }
            Self::Append(key, text) => format!("append {key} 0 0 {}\r\n{text}\r\n", text.len()),
            Self::Touch(key, life) => format!("touch {key} {}\r\n", life * LIFE_UNIT),
            Self::Delete(key) => format!("delete {key}\r\n"),
            Self::FlushPrefix(prefix) => format!("flush_prefix {prefix}\r\n"),
            Self::Flush => "flush_all\r\n".to_owned(),
        }
    }

    pub fn apply(&self, contents: &mut Contents) {
        match self {
            Self::Set(key, entry) => _ = contents.insert(key.clone(), entry.clone()),
            Self::Append(key, text) => _ = contents.get_mut(key).map(|it| it.value += text),
            Self::Touch(key, life) => _ = contents.get_mut(key).map(|it| it.life = *life),
            Self::Delete(key) => _ = contents.remove(key),
            Self::FlushPrefix(prefix) => contents.retain(|key, _| !key.starts_with(prefix)),
            Self::Flush => contents.clear(),
        }
    }
}

/// Sends `count` random writes, and reads their replies.
pub fn write_randomly(client: &mut Client, rng: &mut Rng, count: usize) {
    client.send(
        (0..count)
            .map(|_| ModelWrite::draw(rng, "k").request())
            .collect::<String>(),
    );
    for _ in 0..count {
        let reply = client.line();
        assert!(!reply.contains("ERROR"), "{reply}");
    }
}

/// Sets `count` keys, from `{prefix}0` upwards, each to a value of `bytes` bytes.
pub fn fill(client: &mut Client, prefix: &str, count: usize, bytes: usize) {
    let value = "v".repeat(bytes);
    for n in 0..count {
        client.send(format!(
            "set {prefix}{n} 0 0 {bytes} noreply\r\n{value}\r\n"
        ));
    }
    assert_eq!(client.ask("mn"), "MN");
}

/// Returns every item of the server, with its CAS value.
pub fn dump(server: &ServerProcess) -> BTreeMap<String, (ModelEntry, u64)> {
    let mut client = server.connect();
    client.send("lru_crawler mgdump all\r\n");
    let lines = std::iter::repeat_with(|| client.line()).take_while(|line| line != "EN");
    let keys: Vec<_> = lines.map(|line| line["mg ".len()..].to_owned()).collect();
    let requests = keys.iter().map(|key| format!("mg {key} v f t c u\r\n"));
    client.send(requests.collect::<String>());
    let read = |key: String| {
        let head = client.line();
        let number = |word: &str| {
            word.trim_start_matches(['f', 't', 'c'])
                .parse::<i128>()
                .unwrap()
        };
        let numbers: Vec<_> = head.split(' ').skip(1).take(4).map(number).collect();
        let [_, flags, seconds, cas] = numbers[..] else {
            panic!("not an item: {head}")
        };
        let life = (seconds as i64 + LIFE_UNIT / 2) / LIFE_UNIT;
        (
            key,
            (
                ModelEntry {
                    value: client.line(),
                    flags: flags as u32,
                    life,
                },
                cas as u64,
            ),
        )
    };
    keys.into_iter().map(read).collect()
}

pub fn cas_of(client: &mut Client, key: &str) -> u64 {
    client.ask(&format!("mg {key} c"))["HD c".len()..]
        .parse()
        .unwrap()
}

pub fn start_in(directory: &Path, args: &[&str]) -> ServerProcess {
    ServerProcess::start(&[&["--data-dir", directory.to_str().unwrap()], args].concat())
}

pub fn stop(mut server: ServerProcess) {
    server.signal(Signal::SIGTERM);
    assert!(server.wait().success());
}

/// Starts a server that must fail to start, and returns its error message.
pub fn failed_start(args: &[&str]) -> String {
    let output = run_to_end(Command::new(BINARY).args(["-l", "127.0.0.1:0"]).args(args));
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}
