//! The stats of the flash tier, under the names of memcached's extstore. They appear only while the
//! tier is on.

use super::stat::{Metric, Stat, StatValue};
use crate::flash::{FlashEvent, FlashStatus, SegmentStatus};

/// Returns the flash tier's lines of `stats`. In their names, a page is a segment and an object is
/// a value.
#[rustfmt::skip]
pub fn stats(status: &FlashStatus) -> Vec<Stat> {
    let get = |event| status.counters.get(event);
    let count = |name, event, help| Stat::count(name, get(event), help);
    let used = status.segments.iter().filter(|it| it.sequence > 0).count();
    let live_bytes: usize = status.segments.iter().map(|it| it.live_bytes).sum();
    let filled_bytes: usize = status.segments.iter().map(|it| it.filled_bytes).sum();
    let amplification = get(FlashEvent::ByteWritten) as f64 / get(FlashEvent::ByteSpilled).max(1) as f64;
    vec![
        count("get_extstore", FlashEvent::Hit, "Hits whose value was read from flash."),
        count("get_aborted_extstore", FlashEvent::AbandonedRead, "Values that were asked of flash, and then not needed."),
        count("get_oom_extstore", FlashEvent::NoMemory, "Values that had to return to memory, and were evicted for lack of it."),
        count("recache_from_extstore", FlashEvent::Recache, "Values that returned to memory."),
        count("miss_from_extstore", FlashEvent::LostValue, "Requests that found their value damaged or unreadable."),
        count("badcrc_from_extstore", FlashEvent::BadChecksum, "Records that failed their check."),
        count("extstore_compact_lost", FlashEvent::RescueFailed, "Values that compaction could not read or write.").named("extstore_compact_lost_total"),
        count("extstore_compact_rescues", FlashEvent::ValueRescued, "Values that compaction wrote again.").named("extstore_compact_rescued_total"),
        Stat::count("extstore_compact_resc_cold", 0, "Always 0, since all values share one log."),
        Stat::count("extstore_compact_resc_old", 0, "Always 0, since all values share one log."),
        count("extstore_compact_skipped", FlashEvent::RescueSkipped, "Values that compaction dropped as never read.").named("extstore_compact_skipped_total"),
        count("extstore_page_allocs", FlashEvent::SegmentOpened, "Segments that the log has moved on to.").named("extstore_pages_allocated_total"),
        count("extstore_page_evictions", FlashEvent::SegmentEvicted, "Segments dropped with their values, as the files were full.").named("extstore_pages_evicted_total"),
        count("extstore_page_reclaims", FlashEvent::SegmentReclaimed, "Segments freed as dead, or by compaction.").named("extstore_pages_reclaimed_total"),
        Stat::level("extstore_pages_free", status.segments.len() - used, "Free segments.").named("extstore_pages_free"),
        Stat::level("extstore_pages_used", used, "Segments in use.").named("extstore_pages_used"),
        count("extstore_objects_evicted", FlashEvent::ValueEvicted, "Values dropped with the oldest segment.").named("extstore_objects_evicted_total"),
        count("extstore_objects_read", FlashEvent::ValueRead, "Records read for requests and replicas.").named("extstore_objects_read_total"),
        Stat::count("extstore_objects_written", get(FlashEvent::ValueSpilled) + get(FlashEvent::ValueRescued), "Records written, also by compaction.").named("extstore_objects_written_total"),
        Stat::level("extstore_objects_used", status.values, "Values on flash.").named("extstore_objects_used"),
        count("extstore_bytes_evicted", FlashEvent::ByteEvicted, "Bytes of the live records that were dropped.").named("extstore_bytes_evicted_total"),
        count("extstore_bytes_written", FlashEvent::ByteWritten, "Bytes written to the files, for whatever reason.").named("extstore_bytes_written_total"),
        count("extstore_bytes_read", FlashEvent::ByteRead, "Bytes of the records that were read.").named("extstore_bytes_read_total"),
        Stat::level("extstore_bytes_used", live_bytes, "Bytes of live records.").shown_as(Metric::NamedCounter("extstore_bytes_used")),
        Stat::level("extstore_bytes_fragmented", filled_bytes.saturating_sub(live_bytes), "Dead bytes in the segments in use.").named("extstore_bytes_fragmented"),
        Stat::level("extstore_limit_maxbytes", status.segments.len() * status.segment_bytes, "Bytes of all segments.").named("extstore_bytes_limit"),
        Stat::level("extstore_io_queue", status.queued, "Reads and writes that have not ended.").named("extstore_io_queue_depth"),
        Stat::new("extstore_memory_pressure", StatValue::Factor(100.0 * status.queue_fill.min(1.0)), "Percent of the write buffers that wait for the disk."),
        count("extstore_bytes_spilled", FlashEvent::ByteSpilled, "Bytes of the records of values that left memory."),
        Stat::new("extstore_write_amplification", StatValue::Factor(amplification), "Bytes written for each byte that left memory, since the start."),
        count("extstore_write_waits", FlashEvent::WriteWait, "Times that a connection waited for the disk to catch up."),
        count("extstore_writes_refused", FlashEvent::RefusedSpill, "Values evicted as the disk was behind, or as they exceed a segment."),
        count("extstore_writes_limited", FlashEvent::LimitedSpill, "Values evicted because of ext_write_limit."),
        count("extstore_io_errors", FlashEvent::IoError, "Reads, writes and syncs that failed."),
        Stat::level("extstore_failing", status.is_failing, "1 while the files cannot be written, and values are evicted."),
    ]
}

/// Returns a segment's lines of `stats extstore`. All values share one log, so memcached's bucket
/// numbers are always 0.
pub fn of_segment(segment: SegmentStatus) -> [(&'static str, u64); 4] {
    [
        ("version", segment.sequence),
        ("bytes", segment.live_bytes as u64),
        ("bucket", 0),
        ("free_bucket", 0),
    ]
}
