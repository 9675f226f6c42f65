//! The UDP frame: request id, sequence number, datagram count and a reserved field, 16 bits each.

const HEADER_BYTES: usize = 8;
/// The largest size of a reply's datagram, including its header.
pub const MAX_DATAGRAM_BYTES: usize = 1400;

/// Returns the id and payload of a request. Returns `None` unless the datagram holds a whole
/// request, because requests of several datagrams are dropped.
pub fn parse(datagram: &[u8]) -> Option<([u8; 2], &[u8])> {
    let (header, payload) = datagram.split_first_chunk::<HEADER_BYTES>()?;
    (header[2..6] == [0, 0, 0, 1]).then_some(([header[0], header[1]], payload))
}

/// Cuts a reply into the headers and payloads of its datagrams.
pub fn frames(id: [u8; 2], reply: &[u8]) -> impl Iterator<Item = ([u8; HEADER_BYTES], &[u8])> {
    let payloads = reply.chunks(MAX_DATAGRAM_BYTES - HEADER_BYTES);
    let count = (payloads.len() as u16).to_be_bytes();
    payloads.zip(0_u16..).map(move |(payload, sequence)| {
        let sequence = sequence.to_be_bytes();
        let header = [
            id[0],
            id[1],
            sequence[0],
            sequence[1],
            count[0],
            count[1],
            0,
            0,
        ];
        (header, payload)
    })
}
