//! The keys and values of every load.
//!
//! A key encodes its item's number and the length of its value, and the value is computed from the
//! key. So a reader can check every byte without remembering what was written, the floor can answer
//! without storing anything, and loads with different value sizes can share a server without
//! sharing keys. The exception is the compression mode, whose values come from a list.

use std::sync::LazyLock;

pub const KEY_BYTES: usize = 20;
/// The largest value that fits, with its key and header, in the servers' default limit of 1 MB.
pub const MAX_VALUE_BYTES: u32 = 1_000_000;

const PREFIX: &[u8; 4] = b"kit:";
const LETTER_A: u64 = u64::from_ne_bytes([b'a'; 8]);

/// Random bytes from which values are sliced. A slice starts at one of only 256 offsets, so small
/// values stay in the first-level cache.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; MAX_VALUE_BYTES as usize + 256];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KitItem {
    pub id: u32,
    pub value_bytes: u32,
    /// The value, if it comes from a list and is not computed from the key.
    listed: Option<&'static [u8]>,
}

impl KitItem {
    #[inline]
    pub fn new(id: u32, value_bytes: u32) -> Self {
        Self {
            id,
            value_bytes,
            listed: None,
        }
    }

    /// Returns an item whose value comes from `values`. Consecutive ids cycle through the list.
    #[inline]
    pub fn from_list(id: u32, values: &'static [Vec<u8>]) -> Self {
        let value = &values[id as usize % values.len()];
        Self {
            listed: Some(value),
            ..Self::new(id, value.len() as u32)
        }
    }

    /// Returns an item whose value is between 0.5 and 1.5 times `mean_bytes` long. The same `id`
    /// always gets the same length.
    pub fn around(id: u32, mean_bytes: u32) -> Self {
        let above_half = fastrand::Rng::with_seed(id.into()).u32(0..=mean_bytes);
        Self::new(id, mean_bytes / 2 + above_half)
    }

    #[inline]
    pub fn key(self) -> [u8; KEY_BYTES] {
        let mut key = [0; KEY_BYTES];
        key[..4].copy_from_slice(PREFIX);
        key[4..12].copy_from_slice(&spell(self.value_bytes));
        key[12..].copy_from_slice(&spell(self.id));
        key
    }

    #[inline]
    pub fn from_key(key: &[u8]) -> Option<Self> {
        let (size, id) = key.strip_prefix(PREFIX)?.split_first_chunk()?;
        let item = Self::new(unspell(id.try_into().ok()?), unspell(*size));
        (item.value_bytes <= MAX_VALUE_BYTES).then_some(item)
    }

    /// Appends the item's value to `out`. A computed value starts with the item's number, which
    /// tells it from the values of other items, and continues with noise.
    #[inline]
    pub fn write_value(self, out: &mut Vec<u8>) {
        if let Some(value) = self.listed {
            return out.extend_from_slice(value);
        }
        let end = out.len() + self.value_bytes as usize;
        out.extend_from_slice(&spell(self.id));
        out.extend_from_slice(self.noise());
        out.truncate(end);
    }

    #[inline]
    pub fn has_value(self, value: &[u8]) -> bool {
        if let Some(listed) = self.listed {
            return value == listed;
        }
        value.len() == self.value_bytes as usize
            && match value.split_first_chunk() {
                Some((stamp, rest)) => *stamp == spell(self.id) && rest == self.noise(),
                None => spell(self.id).starts_with(value),
            }
    }

    #[inline]
    fn noise(self) -> &'static [u8] {
        let offset = (self.id.wrapping_mul(0x9e37_79b1) >> 24) as usize;
        &NOISE[offset..][..self.value_bytes.saturating_sub(8) as usize]
    }
}

/// Encodes `number` as one letter from `a` to `p` for each four bits, lowest bits first. It needs
/// no loop and no table.
#[inline]
fn spell(number: u32) -> [u8; 8] {
    let mut bits = u64::from(number);
    bits = (bits | bits << 16) & 0x0000_ffff_0000_ffff;
    bits = (bits | bits << 8) & 0x00ff_00ff_00ff_00ff;
    bits = (bits | bits << 4) & 0x0f0f_0f0f_0f0f_0f0f;
    (bits + LETTER_A).to_le_bytes()
}

#[inline]
fn unspell(letters: [u8; 8]) -> u32 {
    let mut bits = u64::from_le_bytes(letters).wrapping_sub(LETTER_A);
    bits = (bits | bits >> 4) & 0x00ff_00ff_00ff_00ff;
    bits = (bits | bits >> 8) & 0x0000_ffff_0000_ffff;
    (bits | bits >> 16) as u32
}
