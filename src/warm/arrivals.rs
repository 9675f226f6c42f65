//! Turns the items in a source's replies into items of the store.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::replies::{Lifetime, ValueLine};
use crate::clock::{Expiry, Now};
use crate::fill::Intake;
use crate::store::{Attributes, EvictionState};

/// The CAS floor is raised by so much more than is needed, because raising it locks every shard.
const CAS_FLOOR_STEP: u64 = 1 << 20;
/// No server counts this far, so a higher CAS value is one that a client has chosen.
const MAX_COUNTED_CAS: u64 = 1 << 48;

/// The way in for the items of all sources.
pub struct Arrivals<'a> {
    pub intake: Intake<'a>,
    /// How long an item lives here if its source cannot say.
    guessed_lifetime: Duration,
    /// The store issues no CAS value below this.
    cas_floor: AtomicU64,
}

impl<'a> Arrivals<'a> {
    /// For items that go to `intake`.
    pub fn new(intake: Intake<'a>, guessed_lifetime: Duration) -> Self {
        Self {
            intake,
            guessed_lifetime,
            cas_floor: AtomicU64::new(0),
        }
    }

    /// Offers an item that was asked for at the time `asked`. `listed_expiry` is its expiry according
    /// to a dump, if one has listed the item. Returns whether the item was taken.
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

    /// An item keeps its CAS value, so that a client can read it from the source and `cas` it here.
    /// The store must then never issue the same value for a later version of the item.
    fn adopt_cas(&self, cas: u64) -> u64 {
        // To a binary client, 0 means that no CAS value is to be compared.
        let cas = cas.max(1);
        if (self.cas_floor.load(Ordering::Acquire)..MAX_COUNTED_CAS).contains(&cas) {
            let (floor, copier) = (cas + CAS_FLOOR_STEP, self.intake.store().copier());
            copier.raise_cas_floor(floor, self.intake.now());
            self.cas_floor.fetch_max(floor, Ordering::Release);
        }
        cas
    }
}

/// The expiry here of an item that had `seconds` left on its source at some time after `asked`. The
/// source counts in whole seconds, so one is taken off, and the item never outlives its original.
pub fn expiry_within(seconds: u64, asked: Now) -> Expiry {
    expiry_after(seconds.saturating_sub(1), asked)
}

fn expiry_after(seconds: u64, now: Now) -> Expiry {
    let unix_ms = now.unix_ms().saturating_add(seconds.saturating_mul(1000));
    Expiry::from_unix_ms(unix_ms, now)
}
