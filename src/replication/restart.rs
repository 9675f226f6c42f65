//! Saves the state of replication at a clean stop, and resumes from that state at the next start.

use std::io;

use anyhow::Result;

use super::position::{EarlierRun, History, Position};
use super::position_file::{Capacity, SavedPosition};
use super::role_file::SavedRole;
use super::roles::Replication;
use crate::clock::Now;
use crate::persist::{Annex, Persistence, Recovery};
use crate::store::Store;

/// The role and the position that an earlier process has left in the files.
pub struct Saved {
    role: Option<SavedRole>,
    position: Option<Result<SavedPosition>>,
}

impl Saved {
    /// Reads the role file and the position file, and imports the saved backlog. Call this before
    /// the load, because any changes that the load records must come after the imported ones.
    pub fn read(replication: &Replication, persistence: &Persistence) -> Result<Self> {
        let position = match persistence.annex(Annex::Position).map(|it| it.open()) {
            None => None,
            Some(Err(error)) if error.kind() == io::ErrorKind::NotFound => None,
            Some(Err(error)) => Some(Err(error.into())),
            Some(Ok(mut file)) => replication
                .with_backlog(|backlog| SavedPosition::read(&mut file, Some(backlog)))
                .or_else(|| Some(SavedPosition::read(&mut file, None))),
        };
        let role = SavedRole::read(persistence)?;
        Ok(Self { role, position })
    }

    /// Adopts the saved role and position, if they are still valid for the items that were loaded.
    /// Call this after the load.
    pub fn resume(
        self,
        replication: &Replication,
        (persistence, store): (&Persistence, &Store),
        now: Now,
    ) {
        let recovery = persistence.recovery();
        let role = self.role.filter(|it| holds_for(it, recovery, store, now));
        let (mut position, mut history) = (Position::default(), History::default());
        history.appointment = role.map(|it| it.appointment);
        if let Some((saved, file)) = self.position.zip(persistence.annex(Annex::Position)) {
            match saved.and_then(|saved| saved.check(recovery, store, now).map(|()| saved)) {
                Ok(saved) => {
                    (position.replica, history.earlier_runs) = (Some(saved.replica), saved.runs)
                }
                Err(reason) => log::info!(
                    "replication needs a new copy, and ignores {}: {reason:#}",
                    file.path().display()
                ),
            }
            // A failure can be ignored. A file that is left behind only takes up space.
            let _ = file.remove();
        }
        replication.restore(position, history);
    }
}

/// Returns whether the saved role still applies to what was loaded. A role from `replica follow`
/// always passes. A promotion applies only to the cache that was promoted, or to a server that is
/// empty, because its replicas still follow that server.
fn holds_for(role: &SavedRole, recovery: Recovery, store: &Store, now: Now) -> bool {
    let holds = role.appointment.primary.is_some()
        || (recovery.replication_id).is_none_or(|it| it.id == role.replication_id)
        || store.report(now).items() == 0;
    if !holds {
        log::warn!("an earlier promotion has ended: the files hold another cache by now");
    }
    holds
}

/// Writes the position file. Call this after the snapshot of a clean stop has been written. A
/// failure only means that a replica needs a new copy, so it is logged and not returned.
pub fn save_position(replication: &Replication, (persistence, store): (&Persistence, &Store)) {
    let (position, mut runs) = (replication.position(), replication.history().earlier_runs);
    let ended = position
        .run_id
        .zip(replication.with_backlog(|it| it.head()));
    runs.extend(ended.map(|(run_id, end_offset)| EarlierRun { run_id, end_offset }));
    let has_role = ended.is_some() || position.replica.is_some();
    let Some(file) = persistence.annex(Annex::Position).filter(|_| has_role) else {
        return;
    };
    let written = persistence.fingerprint().and_then(|fingerprint| {
        let saved = SavedPosition {
            fingerprint,
            capacity: Capacity::of(store),
            replica: position.replica.unwrap_or_default(),
            runs,
        };
        (replication.with_backlog(|backlog| file.write(saved.to_parts(Some(backlog)))))
            .unwrap_or_else(|| file.write(saved.to_parts(None)))
    });
    if let Err(error) = written {
        let path = file.path().display();
        log::warn!("replication will need a new copy: cannot write {path}: {error}");
    }
}
