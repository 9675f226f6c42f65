//! The opcodes of the binary protocol: the command that each one names, and the parts that its
//! request must have.

use crate::store::Mode;

/// The length of the header of every request and response.
pub const HEADER_BYTES: usize = 24;

/// A binary command. The quiet and key-echoing variants of an opcode map to the same command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryCommand {
    Get,
    GetAndTouch,
    Touch,
    Store(Mode),
    Delete,
    Increment,
    Decrement,
    Flush,
    Stat,
    Version,
    Noop,
    Verbosity,
    Quit,
    SaslMechanisms,
    SaslAuth,
    SaslStep,
    /// ElastiCache's `config get`.
    ConfigGet,
    Unknown,
}

/// What an opcode means.
#[derive(Clone, Copy, Debug)]
pub struct Opcode {
    pub command: BinaryCommand,
    /// Whether the opcode is a quiet one. A quiet read sends no reply for a miss, and any other
    /// quiet command sends none for success.
    pub quiet: bool,
    pub echoes_key: bool,
}

impl Opcode {
    /// Looks an opcode up.
    #[inline(always)]
    pub fn decode(byte: u8) -> Self {
        static TABLE: [Opcode; 256] = {
            let (mut table, mut byte) = ([Opcode::of(0); 256], 0);
            while byte < table.len() {
                table[byte] = Opcode::of(byte as u8);
                byte += 1;
            }
            table
        };
        TABLE[usize::from(byte)]
    }

    const fn of(byte: u8) -> Self {
        let command = match byte {
            0x00 | 0x09 | 0x0c | 0x0d => BinaryCommand::Get,
            0x01 | 0x11 => BinaryCommand::Store(Mode::Set),
            0x02 | 0x12 => BinaryCommand::Store(Mode::Add),
            0x03 | 0x13 => BinaryCommand::Store(Mode::Replace),
            0x04 | 0x14 => BinaryCommand::Delete,
            0x05 | 0x15 => BinaryCommand::Increment,
            0x06 | 0x16 => BinaryCommand::Decrement,
            0x07 | 0x17 => BinaryCommand::Quit,
            0x08 | 0x18 => BinaryCommand::Flush,
            0x0a => BinaryCommand::Noop,
            0x0b => BinaryCommand::Version,
            0x0e | 0x19 => BinaryCommand::Store(Mode::Append),
            0x0f | 0x1a => BinaryCommand::Store(Mode::Prepend),
            0x10 => BinaryCommand::Stat,
            0x1b => BinaryCommand::Verbosity,
            0x1c => BinaryCommand::Touch,
            0x1d | 0x1e | 0x23 | 0x24 => BinaryCommand::GetAndTouch,
            0x20 => BinaryCommand::SaslMechanisms,
            0x21 => BinaryCommand::SaslAuth,
            0x22 => BinaryCommand::SaslStep,
            0x60 => BinaryCommand::ConfigGet,
            _ => BinaryCommand::Unknown,
        };
        Self {
            command,
            quiet: matches!(byte, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24),
            echoes_key: matches!(byte, 0x0c | 0x0d | 0x23 | 0x24),
        }
    }
}

impl BinaryCommand {
    /// Returns whether a request for this command may have extras, a key and a value of these
    /// lengths.
    #[inline]
    pub fn allows(self, extras: usize, key: usize, value: usize) -> bool {
        let keyed = |wanted_extras| extras == wanted_extras && key > 0;
        match self {
            Self::Get | Self::Delete => keyed(0) && value == 0,
            Self::GetAndTouch | Self::Touch => keyed(4) && value == 0,
            Self::Store(Mode::Append | Mode::Prepend) | Self::SaslAuth | Self::SaslStep => keyed(0),
            Self::Store(_) => keyed(8),
            Self::Increment | Self::Decrement => keyed(20) && value == 0,
            Self::Flush => matches!((extras, key, value), (0 | 4, 0, 0)),
            Self::Verbosity => (extras, key, value) == (4, 0, 0),
            Self::Stat => (extras, value) == (0, 0),
            Self::Version | Self::Noop | Self::Quit | Self::SaslMechanisms => {
                extras + key + value == 0
            }
            Self::ConfigGet | Self::Unknown => true,
        }
    }
}
