//! The vocabulary that parsers and replies share: words and numbers, meta flags, and binary opcodes.

pub mod flags;
pub mod opcode;
pub mod tokens;
pub mod words;
