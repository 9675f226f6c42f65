//! Converts a suspended connection to the `Dialogue` that a message carries, and back.

use super::message::{ClientProtocol, Dialogue, PendingKeys};
use crate::clock::Now;
use crate::command::SessionState;
use crate::connection::Suspended;
use crate::persist::record::Deadline;
use crate::protocol::{Dialect, KeyList, ParserState};

impl Dialogue {
    /// Describes a connection that this process has suspended.
    pub fn of(suspended: Suspended, now: Now) -> Self {
        let mut dialogue = Self {
            protocol: ClientProtocol::Text,
            has_logged_in: suspended.session.has_logged_in,
            keys: None,
            skips_line: false,
            skips_bytes: 0,
            input: suspended.input.into(),
            output: suspended.output.into(),
        };
        match suspended.session.parser {
            ParserState::Start(dialect) => dialogue.protocol = dialect.into(),
            ParserState::Skip(bytes, dialect) => {
                (dialogue.protocol, dialogue.skips_bytes) = (dialect.into(), bytes.into());
            }
            ParserState::SkipLine => dialogue.skips_line = true,
            ParserState::Keys(list) => {
                dialogue.keys = Some(PendingKeys {
                    with_cas: list.with_cas,
                    touch: list.touch.map(|expiry| Deadline::of(expiry, now)),
                    has_begun: list.has_keys,
                });
            }
        }
        dialogue
    }

    /// Converts the dialogue to a suspended connection that this process can resume.
    pub fn into_suspended(self, now: Now) -> Suspended {
        let parser = match self.keys {
            Some(keys) => ParserState::Keys(KeyList {
                with_cas: keys.with_cas,
                touch: keys.touch.map(|deadline| deadline.expiry(now)),
                has_keys: keys.has_begun,
            }),
            None if self.skips_line => ParserState::SkipLine,
            None => {
                let bytes = self.skips_bytes.try_into().unwrap_or(u32::MAX);
                ParserState::skipping(bytes, self.protocol.into())
            }
        };
        Suspended {
            session: SessionState {
                parser,
                has_logged_in: self.has_logged_in,
            },
            input: self.input.into(),
            output: self.output.into(),
        }
    }
}

impl From<Dialect> for ClientProtocol {
    fn from(dialect: Dialect) -> Self {
        match dialect {
            Dialect::Either => Self::Undecided,
            Dialect::Text => Self::Text,
            Dialect::Binary => Self::Binary,
        }
    }
}

impl From<ClientProtocol> for Dialect {
    fn from(protocol: ClientProtocol) -> Self {
        match protocol {
            ClientProtocol::Undecided => Self::Either,
            ClientProtocol::Text => Self::Text,
            ClientProtocol::Binary => Self::Binary,
        }
    }
}
