//! How a request, and each outcome of it, is spelled in each protocol.

use super::model::Outcome;
use super::workload::{Command, Protocol, Request, Write};
use crate::connection::tests::packet::{Packet, counter_extras, storage_extras};
use crate::store::Mode;

impl Request {
    pub fn bytes(&self) -> Vec<u8> {
        let line = match (self.protocol, self.command) {
            (Protocol::Binary, _) => return self.packet().request(),
            (Protocol::Text, Command::Get { first, last }) => {
                let (start, end) = (when(first, "get "), if last { "\r\n" } else { " " });
                return format!("{start}{}{end}", self.key).into_bytes();
            }
            (Protocol::Text, _) => self.text_line(),
            (Protocol::Meta, _) => self.meta_line(),
        };
        match self.command {
            Command::Put(_) => lines(&[line.as_bytes(), &self.value]),
            _ => lines(&[line.as_bytes()]),
        }
    }

    fn text_line(&self) -> String {
        let key = &self.key;
        match self.command {
            Command::Get { .. } => unreachable!("a key is only part of a line"),
            Command::GetAndTouch { ttl } => format!("gat {ttl} {key}"),
            Command::Put(write @ Write { flags, ttl, .. }) => {
                let (name, cas) = match write.compare_cas {
                    Some(cas) => ("cas", format!(" {cas}")),
                    None => (spellings(write.mode).0, String::new()),
                };
                let (len, noreply) = (self.value.len(), when(self.quiet, " noreply"));
                format!("{name} {key} {flags} {ttl} {len}{cas}{noreply}")
            }
            Command::Delete { hold } => format!("delete {key} {hold}"),
            Command::Increment { delta } => format!("incr {key} {delta}"),
            Command::Flush { delay } => format!("flush_all {delay}"),
            Command::FlushPrefix => format!("flush_prefix {key}"),
            Command::Dump => "lru_crawler mgdump all".to_owned(),
            Command::Other(line, _) => line.to_owned(),
        }
    }

    fn meta_line(&self) -> String {
        let (key, quiet) = (&self.key, when(self.quiet, " q"));
        match self.command {
            Command::Get { .. } => format!("mg {key} v f k{quiet}"),
            Command::GetAndTouch { ttl } => format!("mg {key} v f k T{ttl}"),
            Command::Put(write @ Write { flags, ttl, .. }) => {
                let [compare, new] = [('C', write.compare_cas), ('E', write.new_cas)]
                    .map(|(flag, cas)| cas.map_or(String::new(), |cas| format!(" {flag}{cas}")));
                let (len, mode) = (self.value.len(), spellings(write.mode).1);
                format!("ms {key} {len} M{mode} F{flags} T{ttl}{compare}{new}{quiet}")
            }
            Command::Delete { .. } => format!("md {key}"),
            Command::Increment { delta } => format!("ma {key} v D{delta}"),
            _ => self.text_line(),
        }
    }

    fn packet(&self) -> Packet {
        let (mut key, mut cas) = (self.key.as_bytes(), None);
        let (opcode, extras) = match self.command {
            Command::Get { .. } => (0x0c + u8::from(self.quiet), Vec::new()),
            Command::GetAndTouch { ttl } => (0x23, ttl.to_be_bytes().to_vec()),
            Command::Put(write) => {
                cas = write.compare_cas;
                let opcode = spellings(write.mode).2 + 0x10 * u8::from(self.quiet);
                match write.mode {
                    Mode::Append | Mode::Prepend => (opcode, Vec::new()),
                    _ => (opcode, storage_extras(write.flags, write.ttl)),
                }
            }
            Command::Delete { .. } => (0x04, Vec::new()),
            Command::Increment { delta } => (0x05, counter_extras(delta, 0, u32::MAX)),
            Command::Flush { delay } => {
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

    /// Takes the reply for `outcome` off the front of `replies`, if that is what they start with.
    pub fn take_reply(&self, outcome: &Outcome, replies: &mut &[u8]) -> bool {
        let rest = match (self.protocol, outcome) {
            (_, Outcome::Stored | Outcome::Miss) if self.quiet => Some(*replies),
            (Protocol::Text, _) if self.quiet => Some(*replies),
            (Protocol::Text, _) => replies.strip_prefix(&self.text_reply(outcome)[..]),
            (Protocol::Meta, _) => replies.strip_prefix(&self.meta_reply(outcome)[..]),
            (Protocol::Binary, _) => {
                let mut rest = *replies;
                let response = Packet::take_response(&mut rest);
                response
                    .filter(|r| self.is_response(r, outcome))
                    .map(|_| rest)
            }
        };
        rest.map(|rest| *replies = rest).is_some()
    }

    fn text_reply(&self, outcome: &Outcome) -> Vec<u8> {
        let is_last = !matches!(self.command, Command::Get { last: false, .. });
        let end = when(is_last, "END\r\n").as_bytes();
        let line = match *outcome {
            Outcome::Hit(flags, ref value) => {
                let line = format!("VALUE {} {flags} {}", self.key, value.len());
                return [&lines(&[line.as_bytes(), value]), end].concat();
            }
            Outcome::Miss => return end.to_vec(),
            Outcome::Number(number) => &number.to_string(),
            Outcome::Stored => "STORED",
            Outcome::Deleted => "DELETED",
            Outcome::Flushed => "OK",
            Outcome::NotStored => "NOT_STORED",
            Outcome::Exists => "EXISTS",
            Outcome::NotFound => "NOT_FOUND",
            Outcome::NotNumeric => "CLIENT_ERROR cannot increment or decrement non-numeric value",
            Outcome::TooLarge => "SERVER_ERROR object too large for cache",
            Outcome::NoMemory => "SERVER_ERROR out of memory storing object",
        };
        lines(&[line.as_bytes()])
    }

    fn meta_reply(&self, outcome: &Outcome) -> Vec<u8> {
        let with_value = |tokens: &str, value: &[u8]| {
            lines(&[format!("VA {}{tokens}", value.len()).as_bytes(), value])
        };
        let line = match *outcome {
            Outcome::Hit(flags, ref value) => {
                return with_value(&format!(" f{flags} k{}", self.key), value);
            }
            Outcome::Number(number) => return with_value("", number.to_string().as_bytes()),
            Outcome::Miss => &format!("EN k{}", self.key),
            Outcome::Stored | Outcome::Deleted => "HD",
            Outcome::NotStored => "NS",
            Outcome::Exists => "EX",
            Outcome::NotFound => "NF",
            _ => return self.text_reply(outcome),
        };
        lines(&[line.as_bytes()])
    }

    fn is_response(&self, response: &Packet, outcome: &Outcome) -> bool {
        let (status, parts_agree) = match (outcome, self.command) {
            (Outcome::Hit(flags, value), _) => {
                let about = response.extras == flags.to_be_bytes();
                (
                    0,
                    about && response.key == self.key.as_bytes() && response.value == **value,
                )
            }
            (Outcome::Number(number), _) => (0, response.value == number.to_be_bytes()),
            (Outcome::Stored | Outcome::Deleted | Outcome::Flushed, _) => (0, true),
            (Outcome::Miss | Outcome::NotFound, _) => (1, true),
            (Outcome::NotStored, Command::Put(write)) if write.mode == Mode::Replace => (1, true),
            (Outcome::NotStored, Command::Put(write)) if write.mode == Mode::Add => (2, true),
            (Outcome::Exists, _) => (2, true),
            (Outcome::TooLarge, _) => (3, true),
            (Outcome::NotStored, _) => (5, true),
            (Outcome::NotNumeric, _) => (6, true),
            (Outcome::NoMemory, _) => (0x82, true),
        };
        parts_agree && (response.opcode, response.status) == (self.packet().opcode, status)
    }
}

/// The text command, the meta mode and the opcode.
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
