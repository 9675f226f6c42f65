//! Turns the items in a source's replies into items of the store.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::replies::{Lifetime, ValueLine};
use crate::clock::{Expiry, Now};
use crate::fill::Intake;
use crate::store::{Attributes, EvictionState};

/// The CAS floor is raised by this much more than is needed. Raising it locks every shard, so it
/// should happen rarely.
const CAS_FLOOR_STEP: u64 = 1 << 20;
/// No server's counter gets this high, so a CAS value from here up must have been chosen by a
/// client. Such a value does not raise the CAS floor.
const MAX_COUNTED_CAS: u64 = 1 << 48;

/// Stores the items from all sources, with their expiry and CAS value adapted to this server.
pub struct Arrivals<'a> {
    pub intake: Intake<'a>,
    /// The lifetime that an item gets if its source does not report one.
    guessed_lifetime: Duration,
    /// The CAS floor that has been set in the store, which issues no CAS value below it.
    cas_floor: AtomicU64,
}

impl<'a> Arrivals<'a> {
    pub fn new(intake: Intake<'a>, guessed_lifetime: Duration) -> Self {
        Self {
            intake,
            guessed_lifetime,
            cas_floor: AtomicU64::new(0),
        }
    }

    /// Offers the fill an item that was requested from the source at the time `asked`.
    /// `listed_expiry` is the item's expiry according to a dump, if a dump has listed the item.
    /// Returns whether the item was taken.
    pub fn offer(
        &self,
        (key, value): (&[u8], &[u8]),
        header: &ValueLine,
        asked: Now,
        listed_expiry: Option<Expiry>,
    ) -> bool {
        let expiry = match header.lifetime {
            Lifetime::Unlimited => Some(Expiry::NEVER),
            Lifetime::Seconds(seconds) => Some(expiry_within(seconds, asked)),
            Lifetime::Unknown => listed_expiry,
        };
        let guess = || expiry_after(self.guessed_lifetime.as_secs(), asked);
        let (cas, expires) = (self.adopt_cas(header.cas), expiry.unwrap_or_else(guess));
        let attributes = Attributes {
            stale: header.stale,
            leased: header.leased,
            ..Attributes::new(header.flags, cas, expires)
        };
        match expiry {
            Some(_) => (self.intake).offer(key, (attributes, EvictionState::default()), value),
            None => self.intake.offer_with_guess(key, attributes, value),
        }
    }

    /// Returns the CAS value for an arriving item, and raises the store's CAS floor above that
    /// value.
    ///
    /// An item keeps its CAS value, so that a client can read the item from the source and then
    /// `cas` it here. The store must therefore never issue the same value for a later version of
    /// the item.
    fn adopt_cas(&self, cas: u64) -> u64 {
        // Never use 0, which in the binary protocol means that no CAS value is to be compared.
        let cas = cas.max(1);
        if (self.cas_floor.load(Ordering::Acquire)..MAX_COUNTED_CAS).contains(&cas) {
            let (floor, copier) = (cas + CAS_FLOOR_STEP, self.intake.store().copier());
            copier.raise_cas_floor(floor, self.intake.now());
            self.cas_floor.fetch_max(floor, Ordering::Release);
        }
        cas
    }
}

/// Returns the expiry for an item that had `seconds` left on its source at some time after `asked`.
/// The source counts in whole seconds, so one second is taken off to make sure that the item never
/// outlives its original.
pub fn expiry_within(seconds: u64, asked: Now) -> Expiry {
    expiry_after(seconds.saturating_sub(1), asked)
}

fn expiry_after(seconds: u64, now: Now) -> Expiry {
    let unix_ms = now.unix_ms().saturating_add(seconds.saturating_mul(1000));
    Expiry::from_unix_ms(unix_ms, now)
}
