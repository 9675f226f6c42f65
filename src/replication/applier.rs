//! Applies a primary's frames to a replica's store, and tracks the replica's position. This module
//! does no IO.

use std::cell::RefCell;
use std::sync::Arc;

use super::leftovers::Leftovers;
use super::position::ReplicaPosition;
use super::status::{FailureCause, LinkState};
use super::upstream::LinkFailure;
use crate::clock::{Expiry, Now};
use crate::persist::record::{Control, Heartbeat, Malformed, Record, Records, ReplicationId};
use crate::persist::{ChangeLog, Importer, Replay};
use crate::store::{Progress, Store};

/// The description of a full copy that a primary has started to send.
#[derive(Clone, Copy)]
pub struct CopyOffer {
    id: ReplicationId,
    /// About how many items the copy will have, or `None` in format version 1, which does not say.
    items: Option<u64>,
}

impl CopyOffer {
    /// Parses the records of a frame as the opening of a full copy. Returns `None` if they do not
    /// open a copy.
    pub fn of(records: &[u8]) -> Option<Self> {
        let mut controls = Records(records).map_while(|record| match record {
            Ok(Record::Control(control)) => Some(control),
            _ => None,
        });
        let (Control::ReplicationId(id), Control::Begin { .. }) =
            (controls.next()?, controls.next()?)
        else {
            return None;
        };
        let items = controls.find_map(|control| match control {
            Control::CopySize { items } => Some(items),
            _ => None,
        });
        Some(Self { id, items })
    }

    /// Returns whether the offered cache comes from a promotion. The cache of a server that has
    /// started empty does not.
    fn is_promoted(self) -> bool {
        self.id.parent != 0
    }
}

/// What the operator has allowed, in case the next copy is of a different cache than the one that
/// this replica holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Consent {
    None,
    /// The operator has named the primary in `replica follow`. Its cache may replace this replica's
    /// if it has at least as many items.
    Named,
    /// The operator has sent `replica resync`, which allows a copy of any cache.
    Any,
}

/// A full copy that is being received. The copy counts as under way until the last *leftover*, an
/// item from before the copy, has been removed.
struct IncomingCopy {
    leftovers: Option<Leftovers>,
    /// The number of items that the primary has sent, or `None` until it has sent them all.
    sent_items: Option<u64>,
    /// The latest heartbeat since the last item arrived. It takes effect when the copy ends.
    heartbeat: Option<Heartbeat>,
}

/// The receiving end of a primary's stream.
pub struct Applier {
    log: Arc<ChangeLog>,
    state: Arc<LinkState>,
    /// The ID of the primary's run to which the offset in `state` belongs, or 0 if a full copy is
    /// needed.
    run_id: u64,
    consent: Consent,
    copy: Option<IncomingCopy>,
    /// About how many items the last copy was going to bring, or 0 if no copy has begun or the last
    /// copy was completed.
    expected_items: u64,
    /// Whether the store may still have items from before the last copy.
    has_leftovers: bool,
    /// The dictionaries that the primary has sent over the current connection.
    importer: Importer,
}

impl Applier {
    /// Creates an applier that has no position, and so needs a full copy. It reports its progress
    /// to `state`.
    pub fn new(log: Arc<ChangeLog>, state: Arc<LinkState>) -> Self {
        Self {
            log,
            state,
            run_id: 0,
            consent: Consent::None,
            copy: None,
            expected_items: 0,
            has_leftovers: false,
            importer: Importer::default(),
        }
    }

    /// Returns how far the replica has followed its primary.
    pub fn position(&self) -> ReplicaPosition {
        ReplicaPosition {
            run_id: self.run_id,
            offset: self.state.offset(),
            has_copy: self.state.has_copy(),
            current_at_unix_ms: self.state.current_at_unix_ms(),
        }
    }

    /// Resumes from the position of an earlier process, whose items are in the store.
    pub fn restore(&mut self, position: ReplicaPosition) {
        self.run_id = position.run_id;
        self.state.restore(position);
    }

    /// Forgets the position, so that the next connection asks for a full copy.
    pub fn forget_position(&mut self) {
        self.run_id = 0;
    }

    /// Sets the operator's consent. It lasts until the replica begins a copy, or resumes the stream
    /// without a copy.
    pub fn set_consent(&mut self, consent: Consent) {
        self.consent = consent;
    }

    /// Notes that the connection has ended. Any items that an unfinished copy has brought stay in
    /// the store.
    pub fn disconnect(&mut self, cause: Option<FailureCause>) {
        (self.copy, self.importer) = (None, Importer::default());
        // The stream may look damaged because the position was wrong, so do not resume from that
        // position again.
        if cause == Some(FailureCause::Damaged) {
            self.forget_position();
        }
        self.state.disconnect(cause);
    }

    /// Logs a warning if the replica is being promoted without a complete copy, and says whether
    /// items are missing or outdated.
    pub fn warn_if_incomplete(&self, store: &Store, now: Now) {
        let (items, expected) = (store.report(now).items() as u64, self.expected_items);
        if self.has_leftovers {
            log::warn!(
                "promoted during a copy: some of its {items} items are from before the copy, \
                 and the primary may have changed or removed those"
            );
        } else if expected > 0 {
            let lacking = expected.saturating_sub(items);
            log::warn!(
                "promoted during a copy: it has {items} of about {expected} items, and lacks {lacking}"
            );
        } else if !self.state.has_copy() {
            log::warn!(
                "promoted with {items} items, which are not known to be a whole copy of the primary"
            );
        }
    }

    /// Prepares for a full copy from the primary at `address`. Fails if the primary holds a
    /// different cache that may not replace the items here, because those may be the only copy that
    /// is left.
    pub fn begin_copy(
        &mut self,
        (offer, address): (CopyOffer, &str),
        store: &Store,
        now: Now,
    ) -> Result<(), LinkFailure> {
        let report = store.report(now);
        let items = report.items() as u64;
        let leftovers = if offer.id.continues(self.log.replication_id()) {
            Leftovers::new(store, &report)
        } else if self.may_replace(items, offer) {
            if items > 0 {
                log::warn!("dropping {items} items, since {address} holds another cache");
            }
            store.flush(Expiry::PASSED, now);
            None
        } else {
            return Err(divergence(offer));
        };
        (self.run_id, self.consent) = (0, Consent::None);
        self.expected_items = offer.items.unwrap_or(items);
        self.set_has_leftovers(leftovers.is_some());
        self.copy = Some(IncomingCopy {
            leftovers,
            sent_items: None,
            heartbeat: None,
        });
        self.state.begin_copy();
        log::info!("copying {address}");
        Ok(())
    }

    /// Returns whether a different cache may replace the `items` that this replica holds. After a
    /// failover the operator has chosen that cache, so the few items that an old primary has stored
    /// since then must not block the copy.
    fn may_replace(&self, items: u64, offer: CopyOffer) -> bool {
        let is_chosen = self.consent == Consent::Named || offer.is_promoted();
        items == 0 || self.consent == Consent::Any || (is_chosen && offer.items >= Some(items))
    }

    fn set_has_leftovers(&mut self, has_leftovers: bool) {
        self.has_leftovers = has_leftovers;
        self.state.set_stale(has_leftovers);
    }

    /// Applies the records of one frame. If the records open a copy (see [`CopyOffer::of`]), call
    /// [`Self::begin_copy`] first.
    pub fn apply(&mut self, records: &[u8], store: &Store, now: Now) -> Result<(), Malformed> {
        self.remove_leftovers(|it| it.make_room(records.len(), store, now));
        let importer = std::mem::take(&mut self.importer);
        let replay = Replay {
            store,
            now,
            importer: &importer,
            lookahead: None,
        };
        let leftovers = RefCell::new(self.copy.as_mut().and_then(|it| it.leftovers.take()));
        let admit =
            |record: &Record| (leftovers.borrow_mut().as_mut()).is_none_or(|it| it.admit(record));
        let on_control = |control| self.apply_control(control, store, now);
        let applied = replay.apply_some(records, admit, on_control);
        if let Some(copy) = &mut self.copy {
            copy.leftovers = leftovers.into_inner();
        }
        self.importer = importer;
        store.dictionaries().release_old_views();
        applied?;
        self.end_copy_if_whole();
        Ok(())
    }

    fn apply_control(&mut self, control: Control, store: &Store, now: Now) {
        match (control, &mut self.copy) {
            (Control::FlushDue(due), _) => store.flush(due.expiry(now), now),
            (Control::CasFloor(floor), _) => store.copier().raise_cas_floor(floor, now),
            (Control::ReplicationId(id), _) => self.log.set_replication_id(id),
            (Control::Partial(partial), _) => self.state.set_primary_is_partial(partial),
            (Control::End { items }, Some(copy)) => copy.sent_items = Some(items),
            (Control::Heartbeat(heartbeat), Some(copy)) => {
                copy.heartbeat = copy.sent_items.and(Some(heartbeat))
            }
            (Control::Heartbeat(heartbeat), None) => self.advance(heartbeat),
            (Control::End { .. }, None)
            | (Control::Begin { .. } | Control::CopySize { .. } | Control::Synced(_), _) => {}
        }
    }

    fn advance(&mut self, heartbeat: Heartbeat) {
        (self.run_id, self.consent) = (heartbeat.run_id, Consent::None);
        self.state.advance(heartbeat);
    }

    /// Takes one step in removing the items that the copy did not bring. Does nothing until the
    /// copy's last item has arrived.
    pub fn sweep(&mut self, store: &Store, now: Now) -> Progress {
        if self.copy.as_ref().is_none_or(|it| it.sent_items.is_none()) {
            return Progress::Done;
        }
        self.remove_leftovers(|it| it.sweep(store, now));
        self.end_copy_if_whole();
        Progress::more_if(self.copy.is_some())
    }

    fn remove_leftovers(&mut self, remove: impl FnOnce(&mut Leftovers) -> Progress) {
        if let Some(copy) = &mut self.copy
            && (copy.leftovers.take_if(|it| !remove(it).has_more())).is_some()
        {
            self.set_has_leftovers(false);
        }
    }

    fn end_copy_if_whole(&mut self) {
        if let Some(IncomingCopy {
            leftovers: None,
            sent_items: Some(items),
            heartbeat,
        }) = self.copy
        {
            let address = self.state.contact().primary.unwrap_or_default();
            log::info!("copied {items} items from {address}");
            (self.copy, self.expected_items) = (None, 0);
            heartbeat.inspect(|&it| self.advance(it));
            self.state.end_copy();
        }
    }
}

/// Returns the failure for a refused copy of a different cache, with advice for the operator.
/// Following that advice must never lead to two primaries.
fn divergence(offer: CopyOffer) -> LinkFailure {
    let resync = "Send `replica resync` to drop them and copy it";
    let reason = match offer.is_promoted() {
        true => format!(
            "it has been promoted, and holds another cache with fewer items, so the items here are \
             kept. {resync}"
        ),
        false => format!(
            "it has started empty or holds another cache, so the items here are kept. {resync}. To serve \
             these items instead, first stop that server or keep all clients from it, and only then \
             promote this one"
        ),
    };
    LinkFailure::new(FailureCause::OtherCache, reason)
}
