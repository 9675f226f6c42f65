//! Binary requests and responses, as a client writes and reads them.

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub fn new(opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) -> Self {
        Self {
            opcode,
            opaque: 0xa0b0_c000 | u32::from(opcode),
            extras: extras.to_vec(),
            key: key.to_vec(),
            value: value.to_vec(),
            ..Self::default()
        }
    }

    pub fn request(&self) -> Vec<u8> {
        let body_len = self.extras.len() + self.key.len() + self.value.len();
        let parts: [&[u8]; 9] = [
            &[0x80, self.opcode],
            &(self.key.len() as u16).to_be_bytes(),
            &[self.extras.len() as u8, 0, 0, 0],
            &(body_len as u32).to_be_bytes(),
            &self.opaque.to_be_bytes(),
            &self.cas.to_be_bytes(),
            &self.extras,
            &self.key,
            &self.value,
        ];
        parts.concat()
    }

    /// Takes one response off the front of `bytes`. Returns `None` if they hold no whole header.
    pub fn take_response(bytes: &mut &[u8]) -> Option<Self> {
        let header = bytes.split_off(..24)?;
        assert_eq!((header[0], header[5]), (0x81, 0), "magic and data type");
        let field = |at: usize, len: usize| {
            let digits = header[at..][..len].iter();
            digits.fold(0, |number, &byte| number << 8 | u64::from(byte))
        };
        let mut body = (bytes.split_off(..field(8, 4) as usize)).expect("a whole body");
        let mut part = |len: u64| body.split_off(..len as usize).expect("a part").to_vec();
        Some(Self {
            opcode: header[1],
            status: field(6, 2) as u16,
            opaque: field(12, 4) as u32,
            cas: field(16, 8),
            extras: part(field(4, 1)),
            key: part(field(2, 2)),
            value: body.to_vec(),
        })
    }
}

pub fn storage_extras(flags: u32, exptime: u32) -> Vec<u8> {
    [flags, exptime].map(u32::to_be_bytes).concat()
}

pub fn counter_extras(delta: u64, initial: u64, exptime: u32) -> Vec<u8> {
    let numbers = [delta, initial].map(u64::to_be_bytes);
    [numbers.as_flattened(), &exptime.to_be_bytes()].concat()
}
