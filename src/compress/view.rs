//! The dictionaries of a store at one moment.

use std::sync::Arc;

use super::dictionary::{Dictionary, DictionaryId, Encoder};
use super::grams::Probes;
use super::header::Slot;

/// The most dictionaries that can be current at a time. A write compares its value with every
/// current dictionary, so each adds to the cost of a write.
pub const MAX_CURRENT: usize = 6;

/// A snapshot of the table of dictionaries. A view never changes once it has been published, and a
/// change to the table publishes a new view.
#[derive(Clone, Default)]
pub struct View {
    /// Identifies the view within the process. Only the empty first views share a generation, which
    /// is 0.
    pub generation: u64,
    pub slots: [Option<Arc<Dictionary>>; Slot::COUNT],
    /// The *current* dictionaries, which new values are compressed with, from the oldest to the
    /// newest. Any other dictionary is *retired*, and stays only for the items that need it.
    pub current: Vec<(Slot, Arc<Encoder>)>,
}

impl View {
    /// Returns the dictionary's slot, or `None` if the store does not have the dictionary.
    pub fn slot_of(&self, id: DictionaryId) -> Option<Slot> {
        Slot::all().find(|slot| {
            self.slots[slot.index()]
                .as_ref()
                .is_some_and(|it| it.id() == id)
        })
    }

    /// Returns whether new values are compressed with the dictionary in the slot.
    pub fn is_current(&self, slot: Slot) -> bool {
        self.current.iter().any(|(current, _)| *current == slot)
    }

    /// Returns the current dictionary that the value resembles most.
    #[inline]
    pub fn choose(&self, value: &[u8]) -> Option<&(Slot, Arc<Encoder>)> {
        if self.current.len() <= 1 {
            return self.current.first();
        }
        let sets = self.current.iter().map(|(_, it)| it.common_grams());
        Some(&self.current[Probes::of(value).best(sets)?])
    }

    /// Returns the memory that the dictionaries and their encoders take.
    pub fn memory_bytes(&self) -> usize {
        let dictionaries = self.slots.iter().flatten().map(|it| it.memory_bytes());
        let encoders = self.current.iter().map(|(_, it)| it.memory_bytes());
        dictionaries.chain(encoders).sum()
    }
}
