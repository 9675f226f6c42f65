//! What an item keeps beside the bytes of a compressed value.

const LENGTH_BITS: u32 = 14;

/// The number by which the items of one store name a dictionary. It has no meaning in another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(u8);

impl Slot {
    /// The most dictionaries that a store has at a time.
    pub const COUNT: usize = 1 << (u32::BITS - 2 * LENGTH_BITS);

    /// Every slot, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// A number below [`Self::COUNT`].
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

/// The length of a block, the length of the plain value, and the slot of the dictionary, in 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockHeader(u32);

impl BlockHeader {
    /// The room that an item needs for the header.
    pub const BYTES: usize = size_of::<u32>();
    /// The longest value that is compressed. A longer value is sent from the store's memory without a
    /// copy, which a compressed value cannot be.
    pub const MAX_PLAIN_BYTES: usize = (1 << LENGTH_BITS) - 1;

    /// Whether a block of `block_len` bytes can stand for a value of `plain_len` bytes.
    #[inline]
    pub fn allows(plain_len: usize, block_len: usize) -> bool {
        plain_len <= Self::MAX_PLAIN_BYTES && (1..plain_len).contains(&block_len)
    }

    /// The lengths must be [allowed](Self::allows).
    #[inline]
    pub fn new(slot: Slot, plain_len: usize, block_len: usize) -> Self {
        assert!(Self::allows(plain_len, block_len));
        let lengths = (plain_len << LENGTH_BITS | block_len) as u32;
        Self(u32::from(slot.0) << (2 * LENGTH_BITS) | lengths)
    }

    /// The reverse of [`Self::to_bits`]. Any bits give a header whose lengths are in bounds.
    #[inline]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    /// The header as an item stores it.
    #[inline]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    /// The slot of the dictionary that the block needs.
    #[inline]
    pub fn slot(self) -> Slot {
        Slot((self.0 >> (2 * LENGTH_BITS)) as u8)
    }

    /// The length of the value as its client has written it.
    #[inline]
    pub fn plain_len(self) -> usize {
        (self.0 >> LENGTH_BITS) as usize & Self::MAX_PLAIN_BYTES
    }

    /// The length of the compressed bytes.
    #[inline]
    pub fn block_len(self) -> usize {
        self.0 as usize & Self::MAX_PLAIN_BYTES
    }
}

/// A compressed value.
#[derive(Clone, Copy, Debug)]
pub struct Block<'a> {
    pub header: BlockHeader,
    pub bytes: &'a [u8],
}
