//! The header that an item stores beside the bytes of a compressed value.

const LENGTH_BITS: u32 = 14;

/// A dictionary's index in one store's table, by which items refer to the dictionary. It has no
/// meaning in another process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(u8);

impl Slot {
    /// The most dictionaries that a store has at a time.
    pub const COUNT: usize = 1 << (u32::BITS - 2 * LENGTH_BITS);

    /// Returns every slot, in order.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// Returns the slot as an index, which is below [`Self::COUNT`].
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

/// The length of a block, the length of the plain value, and the slot of the dictionary, packed
/// into 32 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockHeader(u32);

impl BlockHeader {
    /// The size of the header in an item.
    pub const BYTES: usize = size_of::<u32>();
    /// The longest value that is compressed. A longer value is sent from the store's memory without
    /// a copy, which is not possible for a compressed value.
    pub const MAX_PLAIN_BYTES: usize = (1 << LENGTH_BITS) - 1;

    /// Returns whether a block of `block_len` bytes can stand for a value of `plain_len` bytes.
    #[inline]
    pub fn allows(plain_len: usize, block_len: usize) -> bool {
        plain_len <= Self::MAX_PLAIN_BYTES && (1..plain_len).contains(&block_len)
    }

    /// Creates a header. Panics unless [`Self::allows`] accepts the lengths.
    #[inline]
    pub fn new(slot: Slot, plain_len: usize, block_len: usize) -> Self {
        assert!(Self::allows(plain_len, block_len));
        let lengths = (plain_len << LENGTH_BITS | block_len) as u32;
        Self(u32::from(slot.0) << (2 * LENGTH_BITS) | lengths)
    }

    /// Restores a header from the result of [`Self::to_bits`]. Arbitrary bits still give a header
    /// whose lengths are in bounds.
    #[inline]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    /// Returns the header in the form that an item stores.
    #[inline]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    /// Returns the slot of the dictionary that the block needs.
    #[inline]
    pub fn slot(self) -> Slot {
        Slot((self.0 >> (2 * LENGTH_BITS)) as u8)
    }

    /// Returns the length of the value as its client wrote it.
    #[inline]
    pub fn plain_len(self) -> usize {
        (self.0 >> LENGTH_BITS) as usize & Self::MAX_PLAIN_BYTES
    }

    /// Returns the length of the compressed bytes.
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
