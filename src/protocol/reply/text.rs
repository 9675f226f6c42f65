//! The answer to one key of a `get`, `gets`, `gat` or `gats`.

use super::numbers::{MAX_NUMBER_BYTES, push_number};
use crate::store::{Hit, MAX_KEY_BYTES};

/// How one key of a list is answered.
#[derive(Clone, Copy, Debug)]
pub struct TextValues {
    pub with_cas: bool,
    /// Whether this is the last key of the list, so that `END` follows.
    pub last: bool,
}

impl TextValues {
    /// Writes a hit for a value that is not a stored item, such as the node list. Its flags and its
    /// CAS value are 0.
    pub fn write_value(self, out: &mut Vec<u8>, key: &str, value: &str) {
        let cas = if self.with_cas { " 0" } else { "" };
        let end = if self.last { "END\r\n" } else { "" };
        out.extend(format!("VALUE {key} 0 {}{cas}\r\n{value}\r\n{end}", value.len()).bytes());
    }

    /// Appends a hit's `VALUE` line and its value.
    #[inline(always)]
    pub fn write(&self, out: &mut Vec<u8>, hit: &Hit) {
        const END: &[u8; 8] = b"\r\nEND\r\n ";
        const OTHER_BYTES: usize =
            "VALUE    \r\n".len() + MAX_KEY_BYTES + 3 * MAX_NUMBER_BYTES + END.len();
        let mut reply = hit.begin_reply(out, OTHER_BYTES);
        reply.push_part(b"VALUE   ", "VALUE ".len());
        hit.push_key(&mut reply);
        match hit.flags() {
            0 => reply.push_part(b" 0  ", " 0 ".len()),
            flags => {
                push_number(&mut reply, b" ", flags);
                reply.push(b" ");
            }
        }
        push_number(&mut reply, b"", hit.value_len() as u64);
        if self.with_cas {
            push_number(&mut reply, b" ", hit.cas());
        }
        reply.push(b"\r\n");
        hit.finish_reply(
            reply,
            END,
            if self.last {
                "\r\nEND\r\n".len()
            } else {
                "\r\n".len()
            },
        );
    }
}
