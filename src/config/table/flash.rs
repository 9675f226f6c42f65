//! The flash tier, under the names of memcached's extstore.

use crate::config::flash::FlashFile;
use crate::config::setting::{Setting, extended};
use crate::config::values::{Digits, MB, megabytes, share};

/// The settings for values on flash.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        extended("ext_path", "Keep values that do not fit in memory in this file, as in `/data/cache:64G`; may be repeated")
            .value("FILE:SIZE", FlashFile::parse, |to, file| to.config.flash.files.push(file))
            .adds_up()
            .shows_privately("ext_path", |c| {
                let files = c.flash.files.iter().map(|it| format!("{}:{}m", it.path.display(), it.bytes >> 20));
                files.collect::<Vec<_>>().join(",")
            }),
        extended("ext_item_size", "The shortest value that goes to flash")
            .integer("BYTES", 0..=u32::MAX, |to, bytes| to.config.policy.flash.min_value_bytes = bytes)
            .shows_live("ext_item_size", |live| live.policy.flash.min_value_bytes),
        extended("ext_write_limit", "Write at most so much a second to flash, and evict the rest; 0 is no limit")
            .value("MB", |text| megabytes(text, 0), |to, bytes| to.config.flash.write_limit = Some(bytes).filter(|&it| it > 0))
            .shows("ext_write_limit", |c| c.flash.write_limit.unwrap_or(0)),
        extended("ext_page_size", "The largest segment, which is the unit of compaction and eviction")
            .value("MB", |text| megabytes(text, 1), |to, bytes| to.config.flash.page_bytes = bytes)
            .shows("ext_page_size", |c| c.flash.page_bytes / MB),
        extended("ext_wbuf_size", "Memory for values on their way to flash; it is part of `-m`, and at most a sixteenth")
            .value("MB", |text| megabytes(text, 1), |to, bytes| to.config.flash.write_buffer_bytes = bytes)
            .default(4)
            .shows("ext_wbuf_size", |c| c.flash.write_buffer_bytes),
        extended("ext_threads", "Threads that read from flash under epoll; io_uring needs none")
            .integer("N", 1..=1024, |to, threads| to.config.flash.threads = threads)
            .shows("ext_threads", |c| c.flash.threads),
        extended("ext_recache_rate", "Besides values that are read often, one read in so many returns its value to memory; 0 returns none")
            .integer("N", 0..=u32::MAX, |to, rate| to.config.policy.flash.recache_rate = rate)
            .shows_live("ext_recache_rate", |live| live.policy.flash.recache_rate),
        extended("ext_compact_under", "Keep so many segments free, and at least 3; 0 is a hundredth of them")
            .integer("N", 0..=u32::MAX, |to, free| to.config.policy.flash.compact_under = Some(free).filter(|&it| it > 0))
            .shows_live("ext_compact_under", |live| live.policy.flash.compact_under.unwrap_or(0)),
        extended("ext_max_frag", "Compact only segments with less live data than this share, or 0.9; otherwise drop the oldest")
            .value("SHARE", share, |to, share| to.config.policy.flash.max_live_ratio = share)
            .lenient(Digits::Decimal)
            .shows_live("ext_max_frag", |live| live.policy.flash.max_live_ratio),
        extended("ext_drop_unread", "Have compaction drop the values that have never been read")
            .switch(|to| to.config.policy.flash.drop_unread = true)
            .shows_live("ext_drop_unread", |live| live.policy.flash.drop_unread),
    ]
}
