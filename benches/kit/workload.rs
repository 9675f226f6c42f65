//! What the generator asks for: the mix of commands, the keys and the shape of a batch.

use fastrand::Rng;

use crate::item::{KitItem, MAX_VALUE_BYTES};
use crate::wire::{KitProtocol, Pipeline};

#[derive(Clone, Copy, PartialEq)]
pub enum KeyDistribution {
    Uniform,
    /// The key of rank n is asked for in proportion to about 1/n.
    Zipf,
    OneKey,
    /// Keys are drawn from four billion, so a set almost never finds its key in the cache.
    AlwaysNew,
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub protocol: KitProtocol,
    pub connections: usize,
    /// The number of commands that a connection sends at once. It sends the next batch when all of
    /// them have been answered.
    pub pipeline: usize,
    pub keys_per_get: usize,
    pub set_percent: u32,
    pub keys: u32,
    /// The length of each value, or the mean length if the values come from `list`.
    pub value_bytes: u32,
    /// The values to use. With `None`, each value is computed from its key.
    pub list: Option<&'static [Vec<u8>]>,
    pub popularity: KeyDistribution,
    /// Whether each batch goes over a new connection.
    pub reconnect: bool,
}

impl Workload {
    /// Returns the items that must be stored before the load starts.
    pub fn items(&self) -> impl Iterator<Item = KitItem> {
        (0..self.keys).map(|id| self.item(id))
    }

    #[inline]
    fn item(&self, id: u32) -> KitItem {
        (self.list).map_or(KitItem::new(id, self.value_bytes), |list| {
            KitItem::from_list(id, list)
        })
    }

    /// Returns the size of a buffer that holds the replies to one batch and an error line. With a
    /// list of values, it adds room for the longest possible value.
    pub fn reply_bytes(&self) -> usize {
        self.pipeline * self.keys_per_get * (self.value_bytes as usize + 64)
            + 256
            + self.list.map_or(0, |_| MAX_VALUE_BYTES as usize)
    }

    pub fn write_batch(&self, rng: &mut Rng, exchange: &mut Pipeline, out: &mut Vec<u8>) {
        for _ in 0..self.pipeline {
            if rng.u32(..100) < self.set_percent {
                exchange.set(out, self.draw(rng), 0);
            } else {
                exchange.get(out, (0..self.keys_per_get).map(|_| self.draw(rng)));
            }
        }
    }

    #[inline]
    fn draw(&self, rng: &mut Rng) -> KitItem {
        let id = match self.popularity {
            KeyDistribution::Uniform => rng.u32(..self.keys),
            KeyDistribution::Zipf => {
                let rank = f64::from(self.keys + 1).powf(rng.f64()) as u64;
                // Multiplying by a prime scatters the ranks, so that the popular items are not
                // neighbours in the server's memory.
                (rank * 2_654_435_761 % u64::from(self.keys)) as u32
            }
            KeyDistribution::OneKey => 0,
            KeyDistribution::AlwaysNew => rng.u32(..),
        };
        self.item(id)
    }
}
