//! Closes connections when large values in transfer hold more than their share of the store. That
//! memory consists of unfinished uploads, and of values still being sent after their items are
//! gone.
//!
//! Within the share, no connection is closed, however long it stalls. Beyond the share, the
//! connection whose client has been quiet longest is closed, whichever loop serves it. Clients that
//! all send at full speed are not stalled: their uploads take turns, and none is closed.

use slab::Slab;

use super::limits::{SLOW_TRANSFER_MS, TRANSFER_STALL_MS, UPLOAD_PATIENCE_MS};
use super::shortages::Shortages;
use crate::command::Shortage;
use crate::connection::{Transfer, Wait, Worker};
use crate::net::stream::Stream;

/// How often the sockets of the uploads that wait for memory are checked.
const REVIEW_INTERVAL_MS: u64 = 20;

/// One loop's part in choosing the stalled connections to close when memory for transfers is short.
pub struct Shedder {
    shortages: Shortages,
    thread: usize,
    is_short: bool,
    looked_at_ms: u64,
    review_at_ms: u64,
}

/// A connection that holds store memory for a transfer, and is waiting for its client.
struct Holder {
    moved_at_ms: u64,
    id: usize,
    transfer: Transfer,
}

impl Shedder {
    /// Creates the shedder of the loop `thread`.
    pub fn new(shortages: Shortages, thread: usize) -> Self {
        Self {
            shortages,
            thread,
            is_short: false,
            looked_at_ms: 0,
            review_at_ms: 0,
        }
    }

    /// Whether transfers exceed their share, so that the loop should call [`Self::shed`] again
    /// soon.
    pub fn is_short(&self) -> bool {
        self.is_short
    }

    /// Returns the streams to close. `parked` lists the loop's waiting streams, oldest first.
    #[inline]
    pub fn shed<S>(
        &mut self,
        streams: &mut Slab<Stream<S>>,
        parked: &[usize],
        worker: &mut Worker,
    ) -> Vec<usize> {
        let now_ms = worker.now.uptime_ms();
        if std::mem::replace(&mut self.looked_at_ms, now_ms) == now_ms {
            return Vec::new();
        }
        let wanted = self.review_waiters(streams, parked, worker);
        let transfers = worker.service.store.transfers();
        let wanted = (wanted.is_some() || self.shortages.has_waiters())
            .then(|| self.shortages.exchange_wanted(self.thread, wanted))
            .flatten();
        let excess_bytes = || match wanted {
            None | Some(Shortage::Journal | Shortage::Flash) => transfers.excess_bytes(0),
            Some(Shortage::Share(bytes)) => transfers.excess_bytes(bytes),
            Some(Shortage::Pinned) => transfers.excess_bytes(0).max(1),
        };
        let was_short = std::mem::replace(&mut self.is_short, excess_bytes() > 0);
        if !self.is_short {
            if was_short {
                self.shortages.board().end_shortage();
            }
            return Vec::new();
        }
        let Some(holders) = holders(streams, wanted) else {
            return Vec::new();
        };
        self.choose(streams, parked, &holders, excess_bytes, now_ms)
    }

    /// Picks stalled or slow `holders` to close until they add up to the excess. Stops early if
    /// another loop has a holder that has been stalled for longer. If there has been no relief for
    /// `UPLOAD_PATIENCE_MS`, lets the oldest waiting upload go beyond the share.
    fn choose<S>(
        &self,
        streams: &mut Slab<Stream<S>>,
        parked: &[usize],
        holders: &[Holder],
        excess_bytes: impl Fn() -> usize,
        now_ms: u64,
    ) -> Vec<usize> {
        let thread = self.thread;
        let mut board = self.shortages.board();
        // Another loop may have closed a connection meanwhile, so measure the excess anew.
        let excess_bytes = excess_bytes().saturating_sub(board.closing_bytes_elsewhere(thread));
        let has_begun = board.eased_at_ms.is_none();
        let is_lasting = now_ms >= *board.eased_at_ms.get_or_insert(now_ms) + SLOW_TRANSFER_MS;
        let is_stalled = |holder: &Holder| now_ms >= holder.moved_at_ms + TRANSFER_STALL_MS;
        let is_slow =
            |holder: &Holder| is_lasting && now_ms >= holder.transfer.since_ms + SLOW_TRANSFER_MS;
        let mut candidates = (holders.iter().filter(|it| is_stalled(it) || is_slow(it))).peekable();
        let (mut victims, mut closing_bytes) = (Vec::new(), 0);
        while let Some(holder) = candidates.next_if(|it| {
            closing_bytes < excess_bytes && board.is_longest_stall(thread, it.moved_at_ms, now_ms)
        }) {
            if !is_slow(holder) && streams[holder.id].has_unread_input() {
                streams[holder.id].excuse_silence(now_ms);
                continue;
            }
            victims.push(holder.id);
            closing_bytes += holder.transfer.bytes.max(1);
            if is_stalled(holder) {
                board.eased_at_ms = Some(now_ms);
            }
        }
        let next_ms = candidates.peek().map(|holder| holder.moved_at_ms);
        board.report(thread, next_ms, closing_bytes, now_ms);
        if victims.is_empty()
            && board
                .eased_at_ms
                .is_some_and(|at_ms| now_ms >= at_ms + UPLOAD_PATIENCE_MS)
        {
            let waits = |stream: &Stream<S>| matches!(stream.connection().wait(), Wait::Memory(_));
            if let Some(&id) = parked
                .iter()
                .find(|&&id| streams.get(id).is_some_and(waits))
            {
                streams[id].connection_mut().admit_upload();
                board.eased_at_ms = Some(now_ms);
            }
        }
        drop(board);
        if has_begun || !victims.is_empty() {
            self.shortages.wake_loops();
        }
        victims
    }

    /// Checks the sockets of the waiting uploads, and returns the largest shortage that a request
    /// of this loop still waits on. An upload that the check ends is closed in the next turn,
    /// because its stream is parked.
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
            if is_due && matches!(stream.connection().wait(), Wait::Memory(_)) {
                stream.review_upload(worker);
            }
            let Wait::Memory(shortage) = stream.connection().wait() else {
                return None;
            };
            // Closing another client would not shorten a wait for the disk.
            (!matches!(shortage, Shortage::Journal | Shortage::Flash)).then_some(shortage)
        };
        parked.iter().filter_map(shortage).max()
    }
}

/// Returns the loop's holders, with the longest stalled first. Returns `None` while a holder that
/// is being closed has yet to release its memory.
fn holders<S>(streams: &Slab<Stream<S>>, wanted: Option<Shortage>) -> Option<Vec<Holder>> {
    let mut holders = Vec::new();
    for (id, stream) in streams {
        // A pinned item that is still live takes nothing from the share, but it keeps its page in
        // place. So its reader counts only while a request waits for pinned memory.
        let counts = |transfer: &Transfer| transfer.bytes > 0 || wanted == Some(Shortage::Pinned);
        let Some(transfer) = stream.connection().transfer().filter(counts) else {
            continue;
        };
        if stream.is_broken() {
            return None;
        }
        if stream.is_sending() || matches!(stream.connection().wait(), Wait::Input(_)) {
            let moved_at_ms = stream.moved_at_ms();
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
