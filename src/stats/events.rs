//! The counts of what has happened to a class's items. All appear in `stats items`, and most also
//! appear in `stats`, summed over the classes.

use super::stat::Metric::{self, Named, Own};
use super::stat::Stat;
use crate::store::ClassEvents;

/// Returns each stat with its metric for a class and its metric for the whole server. The latter is
/// `None` if plain `stats` leaves the stat out.
#[rustfmt::skip]
fn all(events: &ClassEvents) -> Vec<(Stat, Metric, Option<Metric>)> {
    vec![
        (Stat::count("evicted", events.evicted, "Live items dropped to make room."), Named("items_evicted_total"), None),
        (Stat::count("evicted_nonzero", events.evicted_nonzero, "Evicted items that had an expiry."), Named("items_evicted_nonzero_total"), None),
        (Stat::count("evicted_unfetched", events.evicted_unfetched, "Evicted items that were never read."), Named("items_evicted_unfetched_total"), Some(Own)),
        (Stat::count("evicted_active", events.evicted_active, "Evicted items that had been read, and used more than once."), Own, Some(Own)),
        (Stat::count("outofmemory", events.outofmemory, "Writes refused for lack of memory."), Named("items_outofmemory_total"), None),
        (Stat::count("reclaimed", events.reclaimed, "Expired items whose memory a request freed."), Named("items_reclaimed_total"), Some(Named("items_reclaimed_total"))),
        (Stat::count("expired_unfetched", events.expired_unfetched, "Expired items that were never read."), Named("items_expired_unfetched_total"), Some(Own)),
        (Stat::count("crawler_reclaimed", events.crawler_reclaimed, "Expired items whose memory the background sweep freed."), Named("items_crawler_reclaimed_total"), Some(Named("lru_crawler_reclaimed_total"))),
        (Stat::count("crawler_items_checked", events.crawler_items_checked, "Chunks that the background sweep looked at."), Own, Some(Named("lru_crawler_items_checked_total"))),
        (Stat::count("moves_to_cold", events.moves_to_cold, "Items that eviction picked to go next."), Named("items_moves_to_cold"), Some(Named("lru_crawler_moves_to_cold_total"))),
        (Stat::count("moves_to_warm", events.moves_to_warm, "Keys that came back soon after they lost their item, and so are WARM."), Named("items_moves_to_warm"), Some(Named("lru_crawler_moves_to_warm_total"))),
        (Stat::count("moves_within_lru", events.moves_within_lru, "Items that eviction picked, and that were used or removed before their turn."), Named("items_moves_within_lru"), Some(Named("lru_crawler_moves_within_lru_total"))),
    ]
}

/// Returns the stats of one class, for `stats items`.
pub fn of_class(events: &ClassEvents) -> impl Iterator<Item = Stat> {
    (all(events).into_iter()).map(|(stat, metric, _)| stat.shown_as(metric))
}

/// Returns the stats for plain `stats`. `events` holds the sums of all classes.
pub fn of_all_classes(events: &ClassEvents) -> impl Iterator<Item = Stat> {
    (all(events).into_iter()).filter_map(|(stat, _, metric)| Some(stat.shown_as(metric?)))
}
