//! Closes connections when uploads and dead items hold more than their share of the store.
//!
//! Within the share nobody is closed, however long they stall. Past it, the connection goes whose
//! client has been quiet for longest, on whichever loop it is. Clients that are all sending at full
//! speed are not stalled: their uploads take turns, and none is closed.

use slab::Slab;

use super::hub::Hub;
use super::stream::Stream;
use crate::command::Shortage;
use crate::connection::{Transfer, Wait, Worker};

/// A client that has moved no byte for so long is stalled.
const STALL_MS: u64 = 500;
/// Once a shortage has lasted so long with nobody stalled, a client that has spent as long on one
/// transfer is too slow. If there is none, the upload that has waited longest goes past the share.
const PATIENCE_MS: u64 = 2000;
/// How often the sockets of waiting uploads are looked at.
const REVIEW_INTERVAL_MS: u64 = 20;

/// One loop's part in choosing the stalled connections to close when memory for transfers is short.
#[derive(Default)]
pub struct Shedder {
    is_short: bool,
    looked_at_ms: u64,
    review_at_ms: u64,
}

/// A connection that holds memory, and waits for its client.
struct Holder {
    moved_at_ms: u64,
    id: usize,
    transfer: Transfer,
}

impl Shedder {
    /// Whether the loop should call [`Self::shed`] again soon.
    pub fn is_short(&self) -> bool {
        self.is_short
    }

    /// Returns the streams to close. `parked` has those that wait for memory, oldest first.
    #[inline]
    pub fn shed<S>(
        &mut self,
        streams: &mut Slab<Stream<S>>,
        parked: &[usize],
        worker: &mut Worker,
        (hub, thread): (&Hub, usize),
    ) -> Vec<usize> {
        let now_ms = worker.now.uptime_ms();
        if std::mem::replace(&mut self.looked_at_ms, now_ms) == now_ms {
            return Vec::new();
        }
        let wanted = self.review_waiters(streams, parked, worker);
        let transfers = worker.service.store.transfers();
        let wanted = (wanted.is_some() || hub.shortages.has_waiters())
            .then(|| hub.shortages.exchange_wanted(thread, wanted))
            .flatten();
        let excess_bytes = match wanted {
            None | Some(Shortage::Journal | Shortage::Flash) => transfers.excess_bytes(0),
            Some(Shortage::Share(bytes)) => transfers.excess_bytes(bytes),
            Some(Shortage::Pinned) => transfers.excess_bytes(0).max(1),
        };
        let was_short = std::mem::replace(&mut self.is_short, excess_bytes > 0);
        if !self.is_short {
            if was_short {
                hub.shortages.board().end_shortage();
            }
            return Vec::new();
        }
        let Some(holders) = holders(streams, wanted) else {
            return Vec::new();
        };
        choose(
            streams,
            parked,
            &holders,
            excess_bytes,
            (hub, thread),
            now_ms,
        )
    }

    /// Reviews the waiting uploads, and returns the most that a request of this loop still waits for. One
    /// that this ends is closed in the next turn, since it is parked.
    fn review_waiters<S>(
        &mut self,
        streams: &mut Slab<Stream<S>>,
        parked: &[usize],
        worker: &mut Worker,
    ) -> Option<Shortage> {
        let now_ms = worker.now.uptime_ms();
        let is_due = !parked.is_empty() && self.review_at_ms <= now_ms;
        if is_due {
            self.review_at_ms = now_ms + REVIEW_INTERVAL_MS;
        }
        let shortage = |&id: &usize| {
            let stream = streams.get_mut(id)?;
            if is_due && matches!(stream.connection.wait(), Wait::Memory(_)) {
                stream.review_upload(worker);
            }
            let Wait::Memory(shortage) = stream.connection.wait() else {
                return None;
            };
            // No other client is to blame for the disk.
            (!matches!(shortage, Shortage::Journal | Shortage::Flash)).then_some(shortage)
        };
        parked.iter().filter_map(shortage).max()
    }
}

/// Quietest first. `None` while one that is being closed has yet to give its memory back.
fn holders<S>(streams: &Slab<Stream<S>>, wanted: Option<Shortage>) -> Option<Vec<Holder>> {
    let mut holders = Vec::new();
    for (id, stream) in streams {
        // A live item that is pinned takes nothing from the share, but does keep its page in place.
        let counts = |transfer: &Transfer| transfer.bytes > 0 || wanted == Some(Shortage::Pinned);
        let Some(transfer) = stream.connection.transfer().filter(counts) else {
            continue;
        };
        if stream.broken {
            return None;
        }
        if stream.is_sending() || matches!(stream.connection.wait(), Wait::Input(_)) {
            let moved_at_ms = stream.moved_at_ms;
            holders.push(Holder {
                moved_at_ms,
                id,
                transfer,
            });
        }
    }
    holders.sort_unstable_by_key(|holder| holder.moved_at_ms);
    Some(holders)
}

fn choose<S>(
    streams: &mut Slab<Stream<S>>,
    parked: &[usize],
    holders: &[Holder],
    mut excess_bytes: usize,
    (hub, thread): (&Hub, usize),
    now_ms: u64,
) -> Vec<usize> {
    let mut board = hub.shortages.board();
    let has_begun = board.eased_at_ms.is_none();
    let is_lasting = now_ms >= *board.eased_at_ms.get_or_insert(now_ms) + PATIENCE_MS;
    let is_stalled = |holder: &Holder| now_ms >= holder.moved_at_ms + STALL_MS;
    let is_slow = |holder: &Holder| is_lasting && now_ms >= holder.transfer.since_ms + PATIENCE_MS;
    let mut guilty = (holders.iter().filter(|it| is_stalled(it) || is_slow(it))).peekable();
    let mut victims = Vec::new();
    while let Some(holder) = guilty
        .next_if(|it| excess_bytes > 0 && board.is_longest_stall(thread, it.moved_at_ms, now_ms))
    {
        if !is_slow(holder) && streams[holder.id].has_unread_input() {
            streams[holder.id].moved_at_ms = now_ms;
            continue;
        }
        victims.push(holder.id);
        excess_bytes = excess_bytes.saturating_sub(holder.transfer.bytes.max(1));
        if is_stalled(holder) {
            board.eased_at_ms = Some(now_ms);
        }
    }
    let next_ms = guilty.peek().map(|holder| holder.moved_at_ms);
    board.report_stall(thread, next_ms, now_ms);
    // Twice the patience, so that a slow client of any loop goes first.
    if victims.is_empty()
        && board
            .eased_at_ms
            .is_some_and(|at_ms| now_ms >= at_ms + 2 * PATIENCE_MS)
    {
        let waits = |stream: &Stream<S>| matches!(stream.connection.wait(), Wait::Memory(_));
        if let Some(&id) = parked
            .iter()
            .find(|&&id| streams.get(id).is_some_and(waits))
        {
            streams[id].connection.admit_upload();
            board.eased_at_ms = Some(now_ms);
        }
    }
    drop(board);
    if has_begun || !victims.is_empty() {
        (0..hub.threads()).for_each(|other| hub.wake(other));
    }
    victims
}
