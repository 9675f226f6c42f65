//! Clients that race on a few keys, and record each command with its answer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;

use super::checker::{AnsweredCommand, Call, ValueId, appended};
use crate::common::client::{binary_request, storing};
use crate::common::{Client, values};

const CLIENTS: usize = 10;
const BATCHES_PER_CLIENT: usize = 150;
const MAX_BATCH: usize = 6;
/// The number of keys in a round. The clients contend for the first `HOT_KEYS`, and the other keys
/// stay unused for long enough to be evicted or moved.
const KEYS: usize = 400;
const HOT_KEYS: usize = 8;
const BINARY_GET: u8 = 0x00;

/// A counter that orders the starts and ends of all calls, and gives each write its id.
static TICKS: AtomicU64 = AtomicU64::new(1);

fn tick() -> u64 {
    TICKS.fetch_add(1, SeqCst)
}

pub type Histories = HashMap<String, Vec<Call>>;

/// Runs one round on keys that no other round uses. The clients are spread over `addresses`.
pub fn run_round(addresses: &[SocketAddr], seed: u64) -> Histories {
    let prefix = &format!("{}:", tick());
    let mut rng = Rng::with_seed(seed);
    let mut histories = Histories::new();
    thread::scope(|scope| {
        let start = |number| {
            let connect = || Client::connect(addresses[number % addresses.len()]);
            let racer = Racer {
                number,
                client: connect(),
                binary: connect(),
                rng: rng.fork(),
                tokens: HashMap::new(),
            };
            scope.spawn(move || racer.run(prefix))
        };
        let racers: Vec<_> = (0..CLIENTS).map(start).collect();
        for (key, call) in racers.into_iter().flat_map(|racer| racer.join().unwrap()) {
            histories.entry(key).or_default().push(call);
        }
    });
    histories
}

/// Flushes the cache, under a client number that no racing client has. The caller must add the
/// returned call to the history of every key.
pub fn flush(client: &mut Client) -> Call {
    let start = tick();
    assert_eq!(client.ask("flush_all"), "OK");
    Call {
        client: CLIENTS,
        start,
        end: tick(),
        step: AnsweredCommand::Flushed,
    }
}

/// A command that has been sent.
#[derive(Clone, Copy, Debug)]
enum Asked {
    /// One key of a `get` or `gets`. `last` is true for the command's final key.
    Get {
        last: bool,
    },
    MetaGet,
    BinaryGet,
    Set(ValueId),
    Cas {
        old: ValueId,
        new: ValueId,
    },
    Append(u64),
    Incr(u64),
    Delete,
}

struct Racer {
    number: usize,
    client: Client,
    /// A second connection, which speaks the binary protocol.
    binary: Client,
    rng: Rng,
    /// For each key, the value and the CAS token that this client last read with a token.
    tokens: HashMap<String, (ValueId, String)>,
}

fn is_counter(key: &str) -> bool {
    key.ends_with(['0', '5'])
}

impl Racer {
    fn run(mut self, prefix: &str) -> Vec<(String, Call)> {
        let mut calls = Vec::new();
        for _ in 0..BATCHES_PER_CLIENT {
            let mut requests = Vec::new();
            let batch = self.choose_keys(prefix);
            let asked = self.ask_all(&batch, &mut requests);
            let starts: Vec<_> = batch.iter().map(|_| tick()).collect();
            match asked[0] {
                Asked::BinaryGet => self.binary.send(requests),
                _ => self.client.send(requests),
            }
            let mut next_line = None;
            for ((key, asked), start) in batch.into_iter().zip(asked).zip(starts) {
                let step = match asked {
                    Asked::Get { last } => self.read_listed(&key, last, &mut next_line),
                    Asked::BinaryGet => self.read_binary(&key),
                    _ => self.read_answer(&key, asked),
                };
                let (client, end) = (self.number, tick());
                calls.push((
                    key,
                    Call {
                        client,
                        start,
                        end,
                        step,
                    },
                ));
            }
        }
        calls
    }

    fn choose_keys(&mut self, prefix: &str) -> Vec<String> {
        let count = self.rng.usize(1..=MAX_BATCH);
        let among = if self.rng.bool() { HOT_KEYS } else { KEYS };
        let numbers = self.rng.choose_multiple(0..among, count);
        numbers
            .iter()
            .map(|number| format!("{prefix}{number}"))
            .collect()
    }

    /// Returns a new id and its value. A counter's value is a number, and other values have from a
    /// few bytes up to 2 to the power of `max_len_bits`.
    fn new_value(&mut self, key: &str, max_len_bits: u32) -> (ValueId, Vec<u8>) {
        // Ids are so far apart that incrementing a counter never reaches the id of another write.
        let id = tick() << 20;
        if is_counter(key) {
            return (id, id.to_string().into_bytes());
        }
        let limit = 1 << self.rng.u32(5..=max_len_bits);
        let make = [values::piece, values::compressible_piece][self.rng.usize(..2)];
        (id, make(key, id, self.rng.usize(..limit)))
    }

    /// Appends requests for `keys` to `out`: one multi-get, a run of binary gets, or a mix of
    /// commands.
    fn ask_all(&mut self, keys: &[String], out: &mut Vec<u8>) -> Vec<Asked> {
        match self.rng.u8(..6) {
            0 => {
                out.extend(format!("gets {}\r\n", keys.join(" ")).bytes());
                let lasts = (1..=keys.len()).map(|count| count == keys.len());
                lasts.map(|last| Asked::Get { last }).collect()
            }
            1 => {
                out.extend(
                    keys.iter()
                        .flat_map(|key| binary_request(BINARY_GET, key, b"")),
                );
                vec![Asked::BinaryGet; keys.len()]
            }
            _ => keys.iter().map(|key| self.ask(key, out)).collect(),
        }
    }

    fn ask(&mut self, key: &str, out: &mut Vec<u8>) -> Asked {
        let (asked, request) = match (self.rng.u8(..16), self.tokens.get(key).cloned()) {
            (0..3, _) => {
                let (new, value) = self.new_value(key, 18);
                (Asked::Set(new), storing("set", key, &value))
            }
            (3..6, Some((old, token))) => {
                let (new, value) = self.new_value(key, 18);
                let line = format!("cas {key} 0 0 {} {token}\r\n", value.len());
                (
                    Asked::Cas { old, new },
                    [line.as_bytes(), &value, b"\r\n"].concat(),
                )
            }
            (6..9, _) if is_counter(key) => {
                let by = self.rng.u64(1..1000);
                (Asked::Incr(by), format!("incr {key} {by}\r\n").into())
            }
            (6..9, _) => {
                let (piece, value) = self.new_value(key, 15);
                (Asked::Append(piece), storing("append", key, &value))
            }
            (9, _) => (Asked::Delete, format!("delete {key}\r\n").into()),
            (10..12, _) => (Asked::Get { last: true }, format!("get {key}\r\n").into()),
            (12..14, _) => (Asked::MetaGet, format!("mg {key} v c\r\n").into()),
            _ => (Asked::Get { last: true }, format!("gets {key}\r\n").into()),
        };
        out.extend::<Vec<u8>>(request);
        asked
    }

    fn read_answer(&mut self, key: &str, asked: Asked) -> AnsweredCommand {
        let line = self.client.line();
        match (asked, line.as_str()) {
            (Asked::MetaGet, "EN")
            | (Asked::Append(_), "NOT_STORED")
            | (Asked::Cas { .. } | Asked::Incr(_) | Asked::Delete, "NOT_FOUND") => {
                AnsweredCommand::Missed
            }
            (Asked::MetaGet, _) => {
                let (len, token) = line.strip_prefix("VA ").unwrap().split_once(" c").unwrap();
                self.read_value(key, len, Some(token))
            }
            (Asked::Set(new), "STORED") => AnsweredCommand::Set(new),
            (Asked::Cas { old, new }, "STORED") => AnsweredCommand::Swapped { old, new },
            (Asked::Cas { old, .. }, "EXISTS") => AnsweredCommand::NotSwapped { old },
            (Asked::Append(piece), "STORED") => AnsweredCommand::Appended { piece },
            (Asked::Delete, "DELETED") => AnsweredCommand::Deleted,
            (Asked::Incr(by), number) if number.parse::<u64>().is_ok() => {
                let to = number.parse().unwrap();
                AnsweredCommand::Incremented { by, to }
            }
            _ => panic!("{asked:?} on {key} was answered with {line}"),
        }
    }

    /// Reads the answer for one key of a `get` or `gets`. A missed key has no line in the reply, so
    /// the line that was read instead is left in `next_line` for the next key.
    fn read_listed(
        &mut self,
        key: &str,
        last: bool,
        next_line: &mut Option<String>,
    ) -> AnsweredCommand {
        let line = next_line.take().unwrap_or_else(|| self.client.line());
        let step = match line.split(' ').collect::<Vec<_>>()[..] {
            ["VALUE", name, "0", len, ref token @ ..] if name == key => {
                self.read_value(key, len, token.first().copied())
            }
            _ => {
                *next_line = Some(line);
                AnsweredCommand::Missed
            }
        };
        if last {
            assert_eq!(
                next_line.take().unwrap_or_else(|| self.client.line()),
                "END"
            );
        }
        step
    }

    fn read_binary(&mut self, key: &str) -> AnsweredCommand {
        match self.binary.binary_response(BINARY_GET) {
            (0, body) => {
                AnsweredCommand::Read(version_of(key, body.strip_prefix(&[0; 4]).unwrap()))
            }
            (1, _) => AnsweredCommand::Missed,
            (status, _) => panic!("a binary get of {key} was answered with {status}"),
        }
    }

    fn read_value(&mut self, key: &str, len: &str, token: Option<&str>) -> AnsweredCommand {
        let version = version_of(key, &self.client.bytes(len.parse().unwrap()));
        assert_eq!(self.client.bytes(2), b"\r\n");
        if let Some(token) = token {
            self.tokens
                .insert(key.to_owned(), (version, token.to_owned()));
        }
        AnsweredCommand::Read(version)
    }
}

fn version_of(key: &str, value: &[u8]) -> ValueId {
    let version = if is_counter(key) {
        String::from_utf8_lossy(value).trim_end().parse().ok()
    } else {
        values::ids(key, value).and_then(|ids| ids.into_iter().reduce(appended))
    };
    version.unwrap_or_else(|| panic!("nobody stored this value under {key}"))
}
