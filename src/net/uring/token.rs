//! What a request carries to its completion, to say whose it is.

/// The kind of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Receive,
    Send,
    Hangup,
    Accept,
    Datagrams,
    Wake,
    Cancel,
    Read,
}

/// What a request's `user_data` holds.
#[derive(Clone, Copy)]
pub struct UserData {
    pub op: Op,
    /// Tells a stream from an earlier one in the same slot.
    pub generation: u16,
    /// Of the stream, the listener or the read from flash.
    pub number: usize,
}

impl UserData {
    /// For a request that belongs to no stream.
    pub fn new(op: Op, number: usize) -> Self {
        let generation = 0;
        Self {
            op,
            generation,
            number,
        }
    }

    /// As `user_data`.
    pub fn pack(self) -> u64 {
        (self.op as u64) << 48 | u64::from(self.generation) << 32 | self.number as u64
    }

    /// The reverse of [`Self::pack`].
    pub fn unpack(data: u64) -> Self {
        const OPS: [Op; 8] = [
            Op::Receive,
            Op::Send,
            Op::Hangup,
            Op::Accept,
            Op::Datagrams,
            Op::Wake,
            Op::Cancel,
            Op::Read,
        ];
        Self {
            op: OPS[(data >> 48) as usize],
            generation: (data >> 32) as u16,
            number: data as u32 as usize,
        }
    }
}
