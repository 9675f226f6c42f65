//! The memory that all connection buffers share.
//!
//! It has two parts, so that neither kind of use can lock out the other:
//!
//! - Room for a large value is *reserved* before the value is read from a socket or copied from the
//!   store. A connection that gets none waits. Whoever has a reservation needs nothing more to finish.
//! - *Ordinary* buffers are only counted. When there are too many, every connection buffers as
//!   little as it can.
//!
//! While either part is short, the network layer closes connections that hold memory and have stopped moving.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::store::Now;

/// A value or request up to this size needs no reservation, and so never waits.
pub const SMALL_BYTES: usize = 16 << 10;
/// What may surround a value in its request.
const ENVELOPE_BYTES: usize = 4 << 10;
/// After so long a waiter may go before all others.
const PATIENCE_MS: u64 = 30_000;

pub struct Budget {
    reservable_bytes: usize,
    ordinary_limit_bytes: isize,
    ordinary_bytes: AtomicIsize,
    has_waiters: AtomicBool,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    reserved_bytes: usize,
    /// Oldest first.
    waiters: Vec<Arc<Ticket>>,
    /// Whether the last grant went to a waiter for being overdue.
    served_overdue: bool,
}

impl Ledger {
    /// The place of the waiter to serve next, and whether that is for being overdue.
    ///
    /// Small requests go first, and among equals the newest. When many clients have stalled, the old
    /// waiters are likely to be more of the same, and a healthy newcomer should not queue behind them.
    /// For the same reason those that are overdue get only every other grant.
    fn next_waiter(&self, now: Now) -> Option<(usize, bool)> {
        let oldest = self.waiters.first()?;
        if !self.served_overdue && now.uptime_ms() > oldest.since_ms + PATIENCE_MS {
            return Some((0, true));
        }
        let rank = |&place: &usize| {
            (
                self.waiters[place].bytes.next_power_of_two(),
                Reverse(place),
            )
        };
        Some(((0..self.waiters.len()).min_by_key(rank)?, false))
    }
}

/// A place in the queue for a reservation.
pub struct Ticket {
    bytes: usize,
    since_ms: u64,
    granted: AtomicBool,
}

impl Ticket {
    pub fn is_granted(&self) -> bool {
        self.granted.load(Relaxed)
    }
}

impl Budget {
    pub fn new(bytes: usize, max_value_bytes: usize) -> Self {
        // The last eighth is for what arrives after a connection has been told to stop reading.
        Self {
            reservable_bytes: (bytes / 8 * 5).max(max_value_bytes + ENVELOPE_BYTES),
            ordinary_limit_bytes: (bytes / 4) as isize,
            ordinary_bytes: AtomicIsize::new(0),
            has_waiters: AtomicBool::new(false),
            ledger: Mutex::default(),
        }
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().expect("a panic ends the process")
    }

    /// Reserves `bytes`, or joins the queue for them.
    pub fn reserve(&self, bytes: usize, now: Now) -> Result<(), Arc<Ticket>> {
        let mut ledger = self.ledger();
        if ledger.waiters.is_empty() && self.fits(&ledger, bytes) {
            ledger.reserved_bytes += bytes;
            return Ok(());
        }
        let ticket = Arc::new(Ticket {
            bytes,
            since_ms: now.uptime_ms(),
            granted: AtomicBool::new(false),
        });
        ledger.waiters.push(Arc::clone(&ticket));
        self.grant(&mut ledger, now);
        if ticket.is_granted() {
            Ok(())
        } else {
            Err(ticket)
        }
    }

    fn fits(&self, ledger: &Ledger, bytes: usize) -> bool {
        ledger.reserved_bytes == 0 || ledger.reserved_bytes + bytes <= self.reservable_bytes
    }

    pub fn release(&self, bytes: usize, now: Now) {
        if bytes > 0 {
            let mut ledger = self.ledger();
            ledger.reserved_bytes -= bytes;
            self.grant(&mut ledger, now);
        }
    }

    /// Leaves the queue, or gives back what the ticket has been granted meanwhile.
    pub fn cancel(&self, ticket: &Arc<Ticket>, now: Now) {
        self.redeem(ticket, 0, now);
    }

    /// Gives up the ticket for a reservation of `bytes`. False if it was not granted or they do not fit.
    ///
    /// A value may change size while its reader waits, and that must not cost the reader its turn.
    pub fn redeem(&self, ticket: &Arc<Ticket>, bytes: usize, now: Now) -> bool {
        let mut ledger = self.ledger();
        ledger.waiters.retain(|waiter| !Arc::ptr_eq(waiter, ticket));
        if ticket.is_granted() {
            ledger.reserved_bytes -= ticket.bytes;
        }
        let redeemed = ticket.is_granted() && self.fits(&ledger, bytes);
        if redeemed {
            ledger.reserved_bytes += bytes;
        }
        self.grant(&mut ledger, now);
        redeemed
    }

    fn grant(&self, ledger: &mut Ledger, now: Now) {
        while let Some((place, overdue)) = ledger.next_waiter(now)
            && self.fits(ledger, ledger.waiters[place].bytes)
        {
            let next = ledger.waiters.remove(place);
            ledger.reserved_bytes += next.bytes;
            ledger.served_overdue = overdue;
            next.granted.store(true, Relaxed);
        }
        self.has_waiters.store(!ledger.waiters.is_empty(), Relaxed);
    }

    pub fn add_ordinary(&self, bytes: isize) {
        self.ordinary_bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether ordinary buffers are over their limit.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.ordinary_bytes.load(Relaxed) > self.ordinary_limit_bytes
    }

    /// Whether a connection may read far ahead of what it can answer.
    pub fn is_ample(&self) -> bool {
        self.ordinary_bytes.load(Relaxed) < self.ordinary_limit_bytes / 4 * 3
    }

    pub fn has_waiters(&self) -> bool {
        self.has_waiters.load(Relaxed)
    }

    /// Lags behind a busy thread by a fraction of a second.
    pub fn used_bytes(&self) -> usize {
        self.ledger().reserved_bytes + self.ordinary_bytes.load(Relaxed).max(0) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_and_an_overdue_crowd_take_turns() {
        const BYTES: usize = 1 << 20;
        let budget = Budget::new(0, BYTES);
        let (start, late) = (Now::new(0, 0), Now::new(PATIENCE_MS + 1, 0));
        assert!(budget.reserve(BYTES, start).is_ok());
        let crowd = [(); 3].map(|()| budget.reserve(BYTES, start).unwrap_err());
        let newcomer = budget.reserve(BYTES, late).unwrap_err();
        for next in [&crowd[0], &newcomer, &crowd[1], &crowd[2]] {
            assert!(!next.is_granted());
            budget.release(BYTES, late);
            assert!(next.is_granted());
        }
    }
}
