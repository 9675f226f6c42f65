//! The `user_data` that a request carries to its completion, to identify the request.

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
    /// Distinguishes a stream from earlier streams in the same slot.
    pub generation: u16,
    /// The number of the stream, the listener or the read from flash.
    pub number: usize,
}

impl UserData {
    /// Creates the data for a request that belongs to no stream.
    pub fn new(op: Op, number: usize) -> Self {
        let generation = 0;
        Self {
            op,
            generation,
            number,
        }
    }

    /// Packs the fields into a `user_data` value.
    pub fn pack(self) -> u64 {
        (self.op as u64) << 48 | u64::from(self.generation) << 32 | self.number as u64
    }

    /// Unpacks a value from [`Self::pack`].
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
