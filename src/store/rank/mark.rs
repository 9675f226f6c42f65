//! The 32 bits that eviction knows of an item. They are all that a hit writes.
//!
//! ```text
//! bit 0..3 uses   3 unread   4..7 size group   7 temporary   8..32 tick of the last use
//! ```

/// A moment on the eviction clock, modulo [`Tick::CYCLE`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick(u32);

impl Tick {
    /// Marks tell this many ticks apart.
    pub const CYCLE: u64 = 1 << (u32::BITS - TICK_SHIFT);
    /// A mark that is up to this many ticks in the future has the age 0, because the thread that
    /// wrote the mark may have read a later time than this thread.
    const MAX_LEAD: u32 = 1 << 16;

    /// Returns the tick with this number, counted from the start of the clock.
    #[inline(always)]
    pub fn new(number: u64) -> Self {
        Self((number as u32) << TICK_SHIFT)
    }

    /// Returns the number of ticks that have passed since the `earlier` tick.
    #[inline(always)]
    pub fn since(self, earlier: Self) -> u32 {
        self.age_of(Mark(earlier.0))
    }

    /// Returns the number of ticks that have passed since the item's last use.
    #[inline(always)]
    pub fn age_of(self, mark: Mark) -> u32 {
        let ahead = Self(self.0.wrapping_add(Self::MAX_LEAD << TICK_SHIFT));
        ahead.rough_age_of(mark).saturating_sub(Self::MAX_LEAD)
    }

    /// Like [`Self::age_of`], but faster, and a mark from the future seems very old.
    #[inline(always)]
    pub fn rough_age_of(self, mark: Mark) -> u32 {
        (self.0 | !TICK_MASK).wrapping_sub(mark.0) >> TICK_SHIFT
    }
}

const USES_MASK: u32 = 7;
const UNREAD: u32 = 1 << 3;
const GROUP_SHIFT: u32 = 4;
const TEMPORARY: u32 = 1 << 7;
const TICK_SHIFT: u32 = 8;
const TICK_MASK: u32 = u32::MAX << TICK_SHIFT;

/// The number of size groups. Items are grouped by size, in steps of a factor of four.
pub const SIZE_GROUPS: usize = 8;

/// The record of how an item has been read. A copy of the item in another store keeps this state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EvictionState {
    /// Whether the item has been read since it was last written.
    pub fetched: bool,
    /// The number of different ticks in which the key has been asked for, up to [`Self::MAX_USES`].
    pub uses: u8,
}

impl EvictionState {
    /// The highest count of uses.
    pub const MAX_USES: u8 = USES_MASK as u8;
}

/// A set of items that the model treats alike, because they share a size group and an
/// [`EvictionState`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemKind(u8);

impl ItemKind {
    /// The number of kinds.
    pub const COUNT: usize = TEMPORARY as usize;

    /// Returns the kind of the items that have this size group and state. An item that has been
    /// read counts as having at least one use.
    #[inline(always)]
    pub fn new(group: usize, state: EvictionState) -> Self {
        let uses = state
            .uses
            .clamp(state.fetched.into(), EvictionState::MAX_USES);
        Self((group as u8) << GROUP_SHIFT | (UNREAD as u8 * u8::from(!state.fetched)) | uses)
    }

    /// Returns the size group of an item of `item_bytes` bytes. The first group ends at 64 bytes,
    /// and the last group begins at 256 KB.
    #[inline(always)]
    pub fn group_of(item_bytes: usize) -> usize {
        const LAST_BYTES: usize = 16 << (2 * (SIZE_GROUPS - 1));
        (item_bytes.min(LAST_BYTES) | 16).ilog2() as usize / 2 - 2
    }

    /// Returns the size in the middle of a group, on a logarithmic scale.
    pub fn typical_bytes(group: usize) -> u64 {
        32 << (2 * group)
    }

    /// Returns the kind's number, which is below [`Self::COUNT`].
    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

/// How and when an item was last used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark(u32);

impl Mark {
    /// The mark of a chunk that holds no item. These bits would mean an item that has been read but
    /// has no uses, so no item can have them.
    pub const FREE: Self = Self(0);

    /// Returns the mark of an item that is stored in the tick `now`.
    #[inline(always)]
    pub fn new(kind: ItemKind, is_temporary: bool, now: Tick) -> Self {
        Self(now.0 | (TEMPORARY * u32::from(is_temporary)) | u32::from(kind.0))
    }

    /// Rebuilds a mark from the result of [`Self::to_bits`].
    #[inline(always)]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    /// Returns the mark as a number, for storing in an atomic.
    #[inline(always)]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    /// Returns whether the item has already been read in this tick, so that another read leaves the
    /// mark as it is.
    #[inline(always)]
    pub fn is_current(self, now: Tick) -> bool {
        self.0 & (TICK_MASK | UNREAD) == now.0
    }

    /// Returns the mark after a read in the tick `now`, with one more use.
    #[inline(always)]
    pub fn used(self, now: Tick) -> Self {
        let one_more = u32::from(self.0 & USES_MASK != USES_MASK);
        Self(((self.0 & !(TICK_MASK | UNREAD)) + one_more) | now.0)
    }

    /// Returns the mark with the item taken out of TEMP.
    pub fn lasting(self) -> Self {
        Self(self.0 & !TEMPORARY)
    }

    /// Returns the tick of the last use.
    #[inline(always)]
    pub fn tick(self) -> Tick {
        Tick(self.0 & TICK_MASK)
    }

    /// Returns whether the item is in TEMP.
    #[inline(always)]
    pub fn is_temporary(self) -> bool {
        self.0 & TEMPORARY != 0
    }

    /// Returns the item's kind, which selects the row of rates that ranks the item.
    #[inline(always)]
    pub fn kind(self) -> ItemKind {
        ItemKind((self.0 % TEMPORARY) as u8)
    }

    /// Returns the item's size group. A stub keeps the group that the item had with its value.
    #[inline(always)]
    pub fn group(self) -> usize {
        (self.0 >> GROUP_SHIFT) as usize % SIZE_GROUPS
    }

    /// Returns whether and how often the item has been read.
    #[inline(always)]
    pub fn state(self) -> EvictionState {
        EvictionState {
            fetched: self.0 & UNREAD == 0,
            uses: (self.0 & USES_MASK) as u8,
        }
    }
}
