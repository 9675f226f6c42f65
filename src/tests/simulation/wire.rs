//! The bytes of each simulated request, and of each of its possible replies, in each protocol.

use super::model::ExpectedOutcome;
use super::workload::{SimulatedCommand, SimulatedProtocol, SimulatedRequest, SimulatedWrite};
use crate::connection::harness::packet::{Packet, counter_extras, storage_extras};
use crate::store::Mode;

impl SimulatedRequest {
    pub fn bytes(&self) -> Vec<u8> {
        let line = match (self.protocol, self.command) {
            (SimulatedProtocol::Binary, _) => return self.packet().request(),
            (SimulatedProtocol::Text, SimulatedCommand::Get { first, last }) => {
                let (start, end) = (when(first, "get "), if last { "\r\n" } else { " " });
                return format!("{start}{}{end}", self.key).into_bytes();
            }
            (SimulatedProtocol::Text, _) => self.text_line(),
            (SimulatedProtocol::Meta, _) => self.meta_line(),
        };
        match self.command {
            SimulatedCommand::Put(_) => lines(&[line.as_bytes(), &self.value]),
            _ => lines(&[line.as_bytes()]),
        }
    }

    fn text_line(&self) -> String {
        let key = &self.key;
        match self.command {
            SimulatedCommand::Get { .. } => unreachable!("a key is only part of a line"),
            SimulatedCommand::GetAndTouch { ttl } => format!("gat {ttl} {key}"),
            SimulatedCommand::Put(write @ SimulatedWrite { flags, ttl, .. }) => {
                let (name, cas) = match write.compare_cas {
                    Some(cas) => ("cas", format!(" {cas}")),
                    None => (spellings(write.mode).0, String::new()),
                };
                let (len, noreply) = (self.value.len(), when(self.quiet, " noreply"));
                format!("{name} {key} {flags} {ttl} {len}{cas}{noreply}")
            }
            SimulatedCommand::Delete { hold } => format!("delete {key} {hold}"),
            SimulatedCommand::Increment { delta } => format!("incr {key} {delta}"),
            SimulatedCommand::Flush { delay } => format!("flush_all {delay}"),
            SimulatedCommand::FlushPrefix => format!("flush_prefix {key}"),
            SimulatedCommand::Dump => "lru_crawler mgdump all".to_owned(),
            SimulatedCommand::Other(line, _) => line.to_owned(),
        }
    }

    fn meta_line(&self) -> String {
        let (key, quiet) = (&self.key, when(self.quiet, " q"));
        match self.command {
            SimulatedCommand::Get { .. } => format!("mg {key} v f k{quiet}"),
            SimulatedCommand::GetAndTouch { ttl } => format!("mg {key} v f k T{ttl}"),
            SimulatedCommand::Put(write @ SimulatedWrite { flags, ttl, .. }) => {
                let [compare, new] = [('C', write.compare_cas), ('E', write.new_cas)]
                    .map(|(flag, cas)| cas.map_or(String::new(), |cas| format!(" {flag}{cas}")));
                let (len, mode) = (self.value.len(), spellings(write.mode).1);
                format!("ms {key} {len} M{mode} F{flags} T{ttl}{compare}{new}{quiet}")
            }
            SimulatedCommand::Delete { .. } => format!("md {key}"),
            SimulatedCommand::Increment { delta } => format!("ma {key} v D{delta}"),
            _ => self.text_line(),
        }
    }

    fn packet(&self) -> Packet {
        let (mut key, mut cas) = (self.key.as_bytes(), None);
        let (opcode, extras) = match self.command {
            SimulatedCommand::Get { .. } => (0x0c + u8::from(self.quiet), Vec::new()),
            SimulatedCommand::GetAndTouch { ttl } => (0x23, ttl.to_be_bytes().to_vec()),
            SimulatedCommand::Put(write) => {
                cas = write.compare_cas;
                let opcode = spellings(write.mode).2 + 0x10 * u8::from(self.quiet);
                match write.mode {
                    Mode::Append | Mode::Prepend => (opcode, Vec::new()),
                    _ => (opcode, storage_extras(write.flags, write.ttl)),
                }
            }
            SimulatedCommand::Delete { .. } => (0x04, Vec::new()),
            SimulatedCommand::Increment { delta } => (0x05, counter_extras(delta, 0, u32::MAX)),
            SimulatedCommand::Flush { delay } => {
                key = b"";
                (0x08, delay.to_be_bytes().to_vec())
            }
            command => unreachable!("{command:?} has no opcode"),
        };
        Packet {
            cas: cas.unwrap_or(0),
            ..Packet::new(opcode, &extras, key, &self.value)
        }
    }

    /// Removes the reply for `outcome` from the front of `replies`. Returns false if `replies` does
    /// not start with that reply.
    pub fn take_reply(&self, outcome: &ExpectedOutcome, replies: &mut &[u8]) -> bool {
        let rest = match (self.protocol, outcome) {
            (_, ExpectedOutcome::Stored | ExpectedOutcome::Miss) if self.quiet => Some(*replies),
            (SimulatedProtocol::Text, _) if self.quiet => Some(*replies),
            (SimulatedProtocol::Text, _) => replies.strip_prefix(&self.text_reply(outcome)[..]),
            (SimulatedProtocol::Meta, _) => replies.strip_prefix(&self.meta_reply(outcome)[..]),
            (SimulatedProtocol::Binary, _) => {
                let mut rest = *replies;
                let response = Packet::take_response(&mut rest);
                response
                    .filter(|r| self.is_response(r, outcome))
                    .map(|_| rest)
            }
        };
        rest.map(|rest| *replies = rest).is_some()
    }

    fn text_reply(&self, outcome: &ExpectedOutcome) -> Vec<u8> {
        let is_last = !matches!(self.command, SimulatedCommand::Get { last: false, .. });
        let end = when(is_last, "END\r\n").as_bytes();
        let line = match *outcome {
            ExpectedOutcome::Hit(flags, ref value) => {
                let line = format!("VALUE {} {flags} {}", self.key, value.len());
                return [&lines(&[line.as_bytes(), value]), end].concat();
            }
            ExpectedOutcome::Miss => return end.to_vec(),
            ExpectedOutcome::Number(number) => &number.to_string(),
            ExpectedOutcome::Stored => "STORED",
            ExpectedOutcome::Deleted => "DELETED",
            ExpectedOutcome::Flushed => "OK",
            ExpectedOutcome::NotStored => "NOT_STORED",
            ExpectedOutcome::Exists => "EXISTS",
            ExpectedOutcome::NotFound => "NOT_FOUND",
            ExpectedOutcome::NotNumeric => {
                "CLIENT_ERROR cannot increment or decrement non-numeric value"
            }
            ExpectedOutcome::TooLarge => "SERVER_ERROR object too large for cache",
            ExpectedOutcome::NoMemory => "SERVER_ERROR out of memory storing object",
        };
        lines(&[line.as_bytes()])
    }

    fn meta_reply(&self, outcome: &ExpectedOutcome) -> Vec<u8> {
        let with_value = |tokens: &str, value: &[u8]| {
            lines(&[format!("VA {}{tokens}", value.len()).as_bytes(), value])
        };
        let line = match *outcome {
            ExpectedOutcome::Hit(flags, ref value) => {
                return with_value(&format!(" f{flags} k{}", self.key), value);
            }
            ExpectedOutcome::Number(number) => {
                return with_value("", number.to_string().as_bytes());
            }
            ExpectedOutcome::Miss => &format!("EN k{}", self.key),
            ExpectedOutcome::Stored | ExpectedOutcome::Deleted => "HD",
            ExpectedOutcome::NotStored => "NS",
            ExpectedOutcome::Exists => "EX",
            ExpectedOutcome::NotFound => "NF",
            _ => return self.text_reply(outcome),
        };
        lines(&[line.as_bytes()])
    }

    fn is_response(&self, response: &Packet, outcome: &ExpectedOutcome) -> bool {
        let (status, parts_agree) = match (outcome, self.command) {
            (ExpectedOutcome::Hit(flags, value), _) => {
                let about = response.extras == flags.to_be_bytes();
                (
                    0,
                    about && response.key == self.key.as_bytes() && response.value == **value,
                )
            }
            (ExpectedOutcome::Number(number), _) => (0, response.value == number.to_be_bytes()),
            (ExpectedOutcome::Stored | ExpectedOutcome::Deleted | ExpectedOutcome::Flushed, _) => {
                (0, true)
            }
            (ExpectedOutcome::Miss | ExpectedOutcome::NotFound, _) => (1, true),
            (ExpectedOutcome::NotStored, SimulatedCommand::Put(write))
                if write.mode == Mode::Replace =>
            {
                (1, true)
            }
            (ExpectedOutcome::NotStored, SimulatedCommand::Put(write))
                if write.mode == Mode::Add =>
            {
                (2, true)
            }
            (ExpectedOutcome::Exists, _) => (2, true),
            (ExpectedOutcome::TooLarge, _) => (3, true),
            (ExpectedOutcome::NotStored, _) => (5, true),
            (ExpectedOutcome::NotNumeric, _) => (6, true),
            (ExpectedOutcome::NoMemory, _) => (0x82, true),
        };
        parts_agree && (response.opcode, response.status) == (self.packet().opcode, status)
    }
}

/// Returns the text command, the meta mode and the binary opcode for `mode`.
fn spellings(mode: Mode) -> (&'static str, char, u8) {
    match mode {
        Mode::Set => ("set", 'S', 0x01),
        Mode::Add => ("add", 'E', 0x02),
        Mode::Replace => ("replace", 'R', 0x03),
        Mode::Append => ("append", 'A', 0x0e),
        Mode::Prepend => ("prepend", 'P', 0x0f),
    }
}

fn when(wanted: bool, text: &str) -> &str {
    if wanted { text } else { "" }
}

fn lines(lines: &[&[u8]]) -> Vec<u8> {
    [&lines.join(&b"\r\n"[..])[..], b"\r\n"].concat()
}
