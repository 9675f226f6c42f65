//! The requests that simulated clients make.

use fastrand::Rng;

use super::pick;
use crate::compress::test_values::ValueKind::{Html, Json, Php};
use crate::store::{Mode, Options};

/// The lowest CAS value that a client chooses. The values that the store issues stay below it.
const FIRST_CHOSEN_CAS: u64 = 1 << 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SimulatedProtocol {
    Text,
    Meta,
    Binary,
}

#[derive(Debug)]
pub struct SimulatedRequest {
    pub protocol: SimulatedProtocol,
    /// The key, or the prefix for a `flush_prefix`.
    pub key: String,
    pub command: SimulatedCommand,
    /// Whether the request asks for no reply in the ordinary case.
    pub quiet: bool,
    /// The value of a write.
    pub value: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub enum SimulatedCommand {
    /// A read. In the text protocol it is one key of a line, and may be the first or last key.
    Get {
        first: bool,
        last: bool,
    },
    GetAndTouch {
        ttl: u32,
    },
    Put(SimulatedWrite),
    Delete {
        hold: u32,
    },
    Increment {
        delta: u64,
    },
    Flush {
        delay: u32,
    },
    FlushPrefix,
    Dump,
    /// A command line that changes no item except by eviction, and the words that its reply may
    /// start with.
    Other(&'static str, &'static [&'static str]),
}

#[derive(Clone, Copy, Debug)]
pub struct SimulatedWrite {
    pub mode: Mode,
    /// The client flags, which are either 0 or unique to this write.
    pub flags: u32,
    pub ttl: u32,
    pub compare_cas: Option<u64>,
    pub new_cas: Option<u64>,
}

impl SimulatedWrite {
    pub fn is_unconditional(self) -> bool {
        self.mode == Mode::Set && self.compare_cas.is_none()
    }
}

const REASSIGNED: &[&str] = &["OK", "BUSY", "NOSPARE", "SAME"];
const OTHERS: &[SimulatedCommand] = &[
    SimulatedCommand::Other("slabs reassign -1 1", REASSIGNED),
    SimulatedCommand::Other("slabs reassign -1 0", REASSIGNED),
    SimulatedCommand::Other("cache_memlimit 8", &["OK"]),
    SimulatedCommand::Other("cache_memlimit 16", &["OK"]),
    SimulatedCommand::Other("cache_memlimit 96", &["OK"]),
    SimulatedCommand::Other("lru mode flat", &["OK"]),
    SimulatedCommand::Other("lru mode segmented", &["OK"]),
    SimulatedCommand::Other("lru temp_ttl 2", &["OK"]),
    SimulatedCommand::Other("lru_crawler crawl all", &["OK"]),
    SimulatedCommand::Other("bogus", &["ERROR"]),
];

pub struct SimulatedWorkload {
    rng: Rng,
    keys: u32,
    large_percent: u8,
    max_value_bytes: usize,
    /// Whether writes may be quiet. Without evictions a write can fail, and the model could not
    /// tell whether a quiet write had failed.
    allows_silence: bool,
    /// The bytes from which values are cut.
    noise: Vec<u8>,
    writes: u32,
}

impl SimulatedWorkload {
    pub fn new(mut rng: Rng, options: &Options) -> Self {
        let mut noise = vec![0; 2 * options.max_value_bytes];
        // The noise has no digits and no white space, so that a value never parses as a number by
        // accident.
        if options.compress {
            let text =
                (0..).flat_map(|number| [Json, Php, Html][number as usize / 8 % 3].value(number));
            let is_part_of_number = |byte: u8| byte.is_ascii_digit() || byte.is_ascii_whitespace();
            let text = text.map(|byte| byte | (0x40 * u8::from(is_part_of_number(byte))));
            noise = text.take(noise.len()).collect();
        } else {
            rng.fill(&mut noise);
            noise.iter_mut().for_each(|byte| *byte |= 0x40);
        }
        Self {
            keys: pick(&mut rng, &[3, 30, 200]),
            large_percent: pick(&mut rng, &[2, 15, 50]),
            max_value_bytes: options.max_value_bytes,
            allows_silence: options.evictions,
            noise,
            writes: 0,
            rng,
        }
    }

    /// Generates all the requests of one client.
    pub fn session(&mut self) -> Vec<SimulatedRequest> {
        let (binary, mut requests) = (self.rng.u8(..3) == 0, Vec::new());
        for _ in 0..self.rng.usize(1..80) {
            let protocol = match binary {
                true => SimulatedProtocol::Binary,
                false => pick(
                    &mut self.rng,
                    &[SimulatedProtocol::Text, SimulatedProtocol::Meta],
                ),
            };
            if self.rng.u8(..3) > 0 {
                let command = self.command(protocol);
                requests.push(self.request(protocol, command));
                continue;
            }
            let keys = pick(&mut self.rng, &[1, 1, 1, 1, 2, 5, 40]);
            for place in 1..=keys {
                let (first, last) = (place == 1, place == keys);
                requests.push(self.request(protocol, SimulatedCommand::Get { first, last }));
            }
        }
        requests
    }

    fn command(&mut self, protocol: SimulatedProtocol) -> SimulatedCommand {
        let (text, seconds) = (
            protocol == SimulatedProtocol::Text,
            pick(&mut self.rng, &[0, 0, 1, 3]),
        );
        match self.rng.u32(..300) {
            0 => SimulatedCommand::Flush { delay: seconds },
            1..=2 if text => SimulatedCommand::FlushPrefix,
            3..=4 if text => SimulatedCommand::Dump,
            5..=16 if text => pick(&mut self.rng, OTHERS),
            17..=40 => SimulatedCommand::GetAndTouch { ttl: seconds },
            41..=60 => SimulatedCommand::Delete {
                hold: if text { seconds } else { 0 },
            },
            61..=90 => SimulatedCommand::Increment {
                delta: self.rng.u64(..) >> self.rng.u32(..64),
            },
            _ => SimulatedCommand::Put(self.write(protocol, seconds)),
        }
    }

    fn write(&mut self, protocol: SimulatedProtocol, ttl: u32) -> SimulatedWrite {
        self.writes += 1;
        let conditional = [Mode::Add, Mode::Replace, Mode::Append, Mode::Prepend];
        let mode = *conditional.get(self.rng.usize(..10)).unwrap_or(&Mode::Set);
        // Only two CAS values are used, so that a comparison often succeeds.
        let mut cas = |wanted: bool| wanted.then(|| FIRST_CHOSEN_CAS + self.rng.u64(..2));
        SimulatedWrite {
            mode,
            flags: self.writes * u32::from(!self.writes.is_multiple_of(3)),
            ttl,
            compare_cas: cas(mode == Mode::Set && self.writes.is_multiple_of(5)),
            new_cas: cas(protocol == SimulatedProtocol::Meta),
        }
    }

    fn request(
        &mut self,
        protocol: SimulatedProtocol,
        command: SimulatedCommand,
    ) -> SimulatedRequest {
        let number = self.rng.u32(..self.keys);
        let (key, value) = match command {
            SimulatedCommand::FlushPrefix => (format!("k{}", number % 10), Vec::new()),
            SimulatedCommand::Put(_) => (key(number), self.value()),
            _ => (key(number), Vec::new()),
        };
        let may_be_quiet = match command {
            SimulatedCommand::Get { .. } => protocol != SimulatedProtocol::Text,
            SimulatedCommand::Put(write) => write.is_unconditional() && self.allows_silence,
            _ => false,
        };
        SimulatedRequest {
            protocol,
            key,
            command,
            quiet: may_be_quiet && self.rng.u8(..4) == 0,
            value,
        }
    }

    fn value(&mut self) -> Vec<u8> {
        let (rng, max) = (&mut self.rng, self.max_value_bytes);
        let len = if rng.u8(..100) < self.large_percent {
            let sizes = [
                rng.usize(16_200..16_400),
                rng.usize(..max),
                rng.usize(max - 2..max + 2),
            ];
            pick(rng, &sizes)
        } else if rng.u8(..4) == 0 {
            return rng.u32(..).to_string().into_bytes();
        } else {
            rng.usize(..8192) >> rng.u32(..12)
        };
        self.noise[rng.usize(..max - 2)..][..len].to_vec()
    }
}

fn key(number: u32) -> String {
    let padding = [0, 0, 20, 246][number as usize % 4];
    format!("k{number}{}", "-".repeat(padding))
}
