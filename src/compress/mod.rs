//! Compresses small values one at a time, with dictionaries that are learned from other values.
//!
//! A compressed value is a [`Block`]: one zstd block without a frame, and a `header` that names the
//! block's dictionary by its slot in the store's `table`. A value that is written first passes the
//! `screen`, which turns away values that will not shrink. The value's `grams` then pick one of the
//! current dictionaries, and the `codec` compresses the value with the `contexts` of the calling
//! thread. The `tally` counts the items that need each dictionary.
//!
//! `learn` decides from a sample of values which dictionaries there should be. It sorts the sample
//! into `kinds`, and `train` makes a dictionary for each kind. This layer knows nothing of items or
//! keys.

mod codec;
mod contexts;
mod dictionary;
mod grams;
mod header;
mod kinds;
mod learn;
mod meter;
mod screen;
mod table;
mod tally;
#[cfg(any(test, feature = "internals"))]
pub mod test_values;
#[cfg(test)]
pub mod tests;
mod train;
mod view;

pub use codec::Damaged;
pub use contexts::free_thread_contexts;
pub use dictionary::{Dictionary, DictionaryId, Encoder, MAX_DICTIONARY_BYTES};
pub use header::{Block, BlockHeader, Slot};
pub use learn::{DictionaryBudget, DictionaryPlan, estimate_ratio, plan};
pub use meter::CodecWork;
pub use screen::{is_candidate, is_worth_trying};
pub use table::{Compressed, Dictionaries, FlushCount, Installed, NewHeader};
#[cfg(any(test, feature = "internals"))]
pub use tally::{Tally, Totals};
pub use view::MAX_CURRENT;
