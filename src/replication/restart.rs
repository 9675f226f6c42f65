//! What a clean stop saves of replication, and how the next start goes on from there.

use std::io;

use anyhow::Result;

use super::position::{EarlierRun, History, Position};
use super::position_file::{Capacity, SavedPosition};
use super::role_file::SavedRole;
use super::roles::Replication;
use crate::clock::Now;
use crate::persist::{Annex, Persistence, Recovery};
use crate::store::Store;

/// What an earlier process has left in the files.
pub struct Saved {
    role: Option<SavedRole>,
    position: Option<Result<SavedPosition>>,
}

impl Saved {
    /// It comes before the load, since the load's own changes must follow the backlog that this imports.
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

    /// After the load: takes the role and the position, as far as they hold for what has been loaded.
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
            // A file that stays only takes up room.
            let _ = file.remove();
        }
        replication.restore(position, history);
    }
}

/// A promotion is that of one cache. It holds for an empty server too, whose replicas still follow it.
fn holds_for(role: &SavedRole, recovery: Recovery, store: &Store, now: Now) -> bool {
    let holds = role.appointment.primary.is_some()
        || (recovery.replication_id).is_none_or(|it| it.id == role.replication_id)
        || store.report(now).items() == 0;
    if !holds {
        log::warn!("an earlier promotion has ended: the files hold another cache by now");
    }
    holds
}

/// It follows the snapshot of a clean stop. A failure costs only a copy, so it is merely logged.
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
