//! How many bytes the items of one shard take, by class and by size.

use std::collections::BTreeMap;

use crate::store::classes::{ClassId, Classes, PerClass};
use crate::store::item::{Chunk, NewItem};
use crate::store::report::StoreReport;

/// Width of a bar in the histogram of item sizes.
const SIZE_BAR_BYTES: usize = 32;

/// What an item or a delete hold adds to the totals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Size {
    /// The bytes of the header, key and value together.
    pub bytes: usize,
    pub hold: bool,
    pub stub: bool,
}

impl Size {
    /// Returns the size of a stored item or hold.
    #[inline(always)]
    pub fn of(item: Chunk<&[u8]>) -> Self {
        let (bytes, hold, stub) = (item.item_bytes(), item.is_hold(), item.is_stub());
        Self { bytes, hold, stub }
    }

    /// Returns the size that a new item or hold will have in a small chunk.
    #[inline(always)]
    pub fn of_new(new: &NewItem) -> Self {
        let (bytes, hold, stub) = (new.item_bytes(), new.attributes.hold, false);
        Self { bytes, hold, stub }
    }
}

/// Totals over the items that are in memory.
pub struct ItemTotals {
    classes: PerClass<ClassUsage>,
    sizes: Option<BTreeMap<usize, u64>>,
}

#[derive(Default)]
struct ClassUsage {
    item_bytes: usize,
    holds: usize,
    stubs: usize,
    fitting_bytes: usize,
}

impl ItemTotals {
    /// Creates totals of zero. They include a histogram of item sizes only if `track_sizes` is set.
    pub fn new(track_sizes: bool) -> Self {
        Self {
            classes: PerClass::default(),
            sizes: track_sizes.then(BTreeMap::new),
        }
    }

    /// Returns the bytes of the items in the class, not counting delete holds.
    pub fn item_bytes(&self, class: ClassId) -> usize {
        self.classes[class].item_bytes
    }

    /// Returns the number of delete holds in the class.
    pub fn holds(&self, class: ClassId) -> usize {
        self.classes[class].holds
    }

    /// Returns the number of the class's items whose value is in the lower tier.
    pub fn stubs(&self, class: ClassId) -> usize {
        self.classes[class].stubs
    }

    /// Returns the bytes of the items that fit this class best, whichever class they are stored in.
    pub fn fitting_bytes(&self, class: ClassId) -> usize {
        self.classes[class].fitting_bytes
    }

    /// Counts an item that has been stored in `class`.
    #[inline(always)]
    pub fn add(&mut self, classes: &Classes, class: ClassId, size: Size) {
        self.change(classes, class, size, 1);
    }

    /// Stops counting an item that [`Self::add`] has counted.
    #[inline(always)]
    pub fn subtract(&mut self, classes: &Classes, class: ClassId, size: Size) {
        self.change(classes, class, size, -1);
    }

    #[inline(always)]
    fn change(&mut self, classes: &Classes, class: ClassId, size: Size, sign: isize) {
        let add =
            |total: &mut usize, n: usize| *total = total.wrapping_add_signed(sign * n as isize);
        let fitting = classes.for_size(size.bytes);
        add(&mut self.classes[fitting].fitting_bytes, size.bytes);
        if size.hold {
            return add(&mut self.classes[class].holds, 1);
        }
        if size.stub {
            add(&mut self.classes[class].stubs, 1);
        }
        add(&mut self.classes[class].item_bytes, size.bytes);
        if let Some(sizes) = &mut self.sizes {
            count_size(sizes, size.bytes, sign);
        }
    }

    /// Adds the shard's totals to the report.
    pub fn add_to(&self, report: &mut StoreReport) {
        for total in &mut report.classes {
            total.item_bytes += self.item_bytes(total.id);
            total.stubs += self.stubs(total.id);
            report.holds += self.holds(total.id);
        }
        for (&size, &count) in self.sizes.iter().flatten().filter(|&(_, &count)| count > 0) {
            let sizes = report.sizes.get_or_insert_default();
            *sizes.entry(size).or_default() += count;
        }
    }
}

#[inline(never)]
fn count_size(sizes: &mut BTreeMap<usize, u64>, bytes: usize, sign: isize) {
    let count = (sizes.entry(bytes.next_multiple_of(SIZE_BAR_BYTES))).or_default();
    *count = count.wrapping_add_signed(sign as i64);
}
