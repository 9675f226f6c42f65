//! Trains a zstd dictionary on some values.
//!
//! The zstd crate's safe function tries several settings, and needs 6 MB of tables for that. On
//! values of a few hundred bytes the settings hardly matter. So this file calls zstd's trainer
//! directly and only once, with 0.4 MB of tables.

#![allow(unsafe_code)]

use std::sync::Arc;

use zstd_safe::zstd_sys::{
    ZDICT_fastCover_params_t, ZDICT_params_t, ZDICT_trainFromBuffer_fastCover,
};

use super::dictionary::{Dictionary, LEVEL, MAX_DICTIONARY_BYTES};

/// A dictionary is made of pieces of about this length, which is long enough to hold whole values
/// with their structure.
const PIECE_BYTES: u32 = 400;
const GRAM_BYTES: u32 = 6;
const HASH_BITS: u32 = 16;
/// A dictionary's size is the bytes of its training values divided by this number. A larger
/// dictionary gains almost nothing.
const VALUES_PER_DICTIONARY: usize = 4;
const MIN_DICTIONARY_BYTES: usize = 2 << 10;

/// Trains a dictionary. Returns `None` if the values are too few or too short to learn from.
pub fn train(values: &[&[u8]]) -> Option<Arc<Dictionary>> {
    let (joined, lengths) = (
        values.concat(),
        Vec::from_iter(values.iter().map(|it| it.len())),
    );
    let capacity = joined.len() / VALUES_PER_DICTIONARY;
    let mut dictionary = vec![0u8; capacity.clamp(MIN_DICTIONARY_BYTES, MAX_DICTIONARY_BYTES)];
    let settings = ZDICT_fastCover_params_t {
        k: PIECE_BYTES,
        d: GRAM_BYTES,
        f: HASH_BITS,
        steps: 0,
        nbThreads: 0,
        splitPoint: 1.0,
        accel: 1,
        shrinkDict: 0,
        shrinkDictMaxRegression: 0,
        zParams: ZDICT_params_t {
            compressionLevel: LEVEL,
            notificationLevel: 0,
            dictID: 0,
        },
    };
    // SAFETY: zstd writes at most `dictionary.len()` bytes, and reads exactly `lengths.len()`
    // lengths. The lengths add up to the length of `joined`. zstd keeps none of the pointers.
    let len = unsafe {
        ZDICT_trainFromBuffer_fastCover(
            dictionary.as_mut_ptr().cast(),
            dictionary.len(),
            joined.as_ptr().cast(),
            lengths.as_ptr(),
            u32::try_from(lengths.len()).ok()?,
            settings,
        )
    };
    // zstd returns an error as a huge length, which `get` rejects.
    Dictionary::with_new_id(dictionary.get(..len)?).ok()
}
