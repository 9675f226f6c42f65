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
    /// Another thread's clock may be ahead of ours, so a mark this far in the future counts as new.
    const MAX_LEAD: u32 = 1 << 16;

    /// The tick with this number since the start.
    #[inline(always)]
    pub fn new(number: u64) -> Self {
        Self((number as u32) << TICK_SHIFT)
    }

    /// The ticks that have passed since an `earlier` one.
    #[inline(always)]
    pub fn since(self, earlier: Self) -> u32 {
        self.age_of(Mark(earlier.0))
    }

    /// The ticks that have passed since the item's last use.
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

/// Items are grouped by size, in steps of a factor of four.
pub const SIZE_GROUPS: usize = 8;

/// What reads have taught about an item. A copy of the item in another store takes this along.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EvictionState {
    /// Whether the item has been read since it was last written.
    pub fetched: bool,
    /// In how many different ticks its key has been asked for, up to [`Self::MAX_USES`].
    pub uses: u8,
}

impl EvictionState {
    /// The count of uses stops here.
    pub const MAX_USES: u8 = USES_MASK as u8;
}

/// The items that the model treats alike: those of one size group and one [`EvictionState`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ItemKind(u8);

impl ItemKind {
    /// The number of kinds.
    pub const COUNT: usize = TEMPORARY as usize;

    /// The kind of the items with this state in a size group.
    #[inline(always)]
    pub fn new(group: usize, state: EvictionState) -> Self {
        let uses = state
            .uses
            .clamp(state.fetched.into(), EvictionState::MAX_USES);
        Self((group as u8) << GROUP_SHIFT | (UNREAD as u8 * u8::from(!state.fetched)) | uses)
    }

    /// The size group of an item of so many bytes. The first ends at 64 bytes, and the last begins at 256 KB.
    #[inline(always)]
    pub fn group_of(item_bytes: usize) -> usize {
        const LAST_BYTES: usize = 16 << (2 * (SIZE_GROUPS - 1));
        (item_bytes.min(LAST_BYTES) | 16).ilog2() as usize / 2 - 2
    }

    /// The size in the middle of a group.
    pub fn typical_bytes(group: usize) -> u64 {
        32 << (2 * group)
    }

    /// A number below [`Self::COUNT`].
    #[inline(always)]
    pub fn index(self) -> usize {
        usize::from(self.0) % Self::COUNT
    }
}

/// How and when an item was last used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark(u32);

impl Mark {
    /// The mark of a chunk that holds no item. No item has it, since an item that has been read has a use.
    pub const FREE: Self = Self(0);

    /// The mark of an item that is stored now.
    #[inline(always)]
    pub fn new(kind: ItemKind, is_temporary: bool, now: Tick) -> Self {
        Self(now.0 | (TEMPORARY * u32::from(is_temporary)) | u32::from(kind.0))
    }

    /// The reverse of [`Self::to_bits`].
    #[inline(always)]
    pub fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    /// The mark as an atomic stores it.
    #[inline(always)]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    /// Whether the item has already been read in this tick, so that another read changes nothing.
    #[inline(always)]
    pub fn is_current(self, now: Tick) -> bool {
        self.0 & (TICK_MASK | UNREAD) == now.0
    }

    /// The mark after a read.
    #[inline(always)]
    pub fn used(self, now: Tick) -> Self {
        let one_more = u32::from(self.0 & USES_MASK != USES_MASK);
        Self(((self.0 & !(TICK_MASK | UNREAD)) + one_more) | now.0)
    }

    /// The mark of an item that no longer belongs in TEMP.
    pub fn lasting(self) -> Self {
        Self(self.0 & !TEMPORARY)
    }

    /// The tick of the last use.
    #[inline(always)]
    pub fn tick(self) -> Tick {
        Tick(self.0 & TICK_MASK)
    }

    /// Whether the item is in TEMP.
    #[inline(always)]
    pub fn is_temporary(self) -> bool {
        self.0 & TEMPORARY != 0
    }

    /// The row of the model that ranks the item.
    #[inline(always)]
    pub fn kind(self) -> ItemKind {
        ItemKind((self.0 % TEMPORARY) as u8)
    }

    /// The item's size group. A stub keeps the group that the item had with its value.
    #[inline(always)]
    pub fn group(self) -> usize {
        (self.0 >> GROUP_SHIFT) as usize % SIZE_GROUPS
    }

    /// Whether and how often the item has been read.
    #[inline(always)]
    pub fn state(self) -> EvictionState {
        EvictionState {
            fetched: self.0 & UNREAD == 0,
            uses: (self.0 & USES_MASK) as u8,
        }
    }
}
