//! The stats of `--compress`. They appear only while the store has compressed values, or may get
//! some.

use super::stat::{Stat, StatValue};
use crate::compress::Dictionaries;

/// Returns the lines of `stats` that describe compression.
#[rustfmt::skip]
pub fn stats(dictionaries: &Dictionaries) -> Vec<Stat> {
    if !dictionaries.is_in_use() {
        return Vec::new();
    }
    let (totals, work) = (dictionaries.totals(), dictionaries.work());
    let ratio = if totals.stored_bytes == 0 { 1.0 } else { totals.plain_bytes as f64 / totals.stored_bytes as f64 };
    let seconds = |time: std::time::Duration| StatValue::TotalSeconds(time.as_secs_f64());
    vec![
        Stat::level("compress_items", totals.items(), "Items whose values are stored compressed, in memory or on flash."),
        Stat::level("compress_plain_bytes", totals.plain_bytes, "Bytes of those values as clients have written them."),
        Stat::level("compress_stored_bytes", totals.stored_bytes, "Bytes of those values as they are stored."),
        Stat::new("compress_ratio", StatValue::Factor(ratio), "Plain bytes for each stored byte of those values."),
        Stat::level("compress_dictionaries", dictionaries.installed().len(), "Dictionaries, including the retired ones that items still need."),
        Stat::level("compress_dictionary_bytes", dictionaries.memory_bytes(), "Memory of the dictionaries, which counts towards the limit."),
        Stat::new("compress_seconds", seconds(work.compress_time + work.train_time), "CPU time spent on compressing values and on learning dictionaries."),
        Stat::new("expand_seconds", seconds(work.expand_time), "CPU time spent on expanding values."),
    ]
}
