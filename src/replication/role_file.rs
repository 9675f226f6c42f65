//! The role file, which keeps an [`Appointment`] through restarts and crashes. The file does not
//! exist while the server has the role that its flags give it. The file is text, so that an
//! operator can read it:
//!
//! ```text
//! ringcached role 1
//! primary none
//! replica-of 10.0.0.1:11211
//! replication-id 5125396742319064213
//! ```

use std::io::{self, Read};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use anyhow::{Context, Result, ensure};

use super::position::Appointment;
use crate::config::{PersistenceSettings, is_primary_address};
use crate::persist::{Annex, Commit, Doorbell, Persistence};
use crate::sync::{Wakeup, lock};

const VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 4096;

/// The contents of the role file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedRole {
    pub appointment: Appointment,
    /// The server's replication ID at the time when the file was written.
    pub replication_id: u64,
}

impl SavedRole {
    fn to_text(&self) -> String {
        let word = |address: &Option<String>| address.clone().unwrap_or("none".to_owned());
        format!(
            "ringcached role {VERSION}\nprimary {}\nreplica-of {}\nreplication-id {}\n",
            word(&self.appointment.primary),
            word(&self.appointment.replica_of),
            self.replication_id
        )
    }

    fn parse(text: &str) -> Result<Self> {
        let mut lines = text.split_inclusive('\n');
        let mut field = |name: &str| {
            let line = lines.next().and_then(|it| it.strip_suffix('\n'));
            (line.and_then(|it| it.strip_prefix(name)?.strip_prefix(' ')))
                .with_context(|| format!("the line \"{name}\" is missing"))
        };
        let version = field("ringcached role")?;
        ensure!(
            version == VERSION.to_string(),
            "it has version {version}, and this release reads only version {VERSION}"
        );
        let mut address = |name| {
            let word = Some(field(name)?).filter(|&word| word != "none");
            ensure!(
                word.is_none_or(is_primary_address),
                "\"{name}\" has no address"
            );
            Ok(word.map(str::to_owned))
        };
        let appointment = Appointment {
            primary: address("primary")?,
            replica_of: address("replica-of")?,
        };
        let replication_id = field("replication-id")?.parse()?;
        Ok(Self {
            appointment,
            replication_id,
        })
    }

    fn read_from(opened: io::Result<impl Read>, path: &Path) -> Result<Option<Self>> {
        let read = |file| Self::parse(&io::read_to_string(Read::take(file, MAX_FILE_BYTES))?);
        let outcome = match opened {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened.map_err(anyhow::Error::from).and_then(read),
        };
        outcome.map(Some).map_err(|error| {
            anyhow::anyhow!(
                "cannot read {}: {error:#}. Remove it to start in the role that the flags give",
                path.display()
            )
        })
    }

    /// Reads the role file, or returns `None` if there is none. A file that cannot be read is an
    /// error, because guessing the role could create a second primary.
    pub fn read(persistence: &Persistence) -> Result<Option<Self>> {
        match persistence.annex(Annex::Role) {
            Some(file) => Self::read_from(file.open(), file.path()),
            None => Ok(None),
        }
    }
}

/// Fails if the role file would make a start fail. This only reads the file.
pub fn check_role_file(settings: &PersistenceSettings) -> Result<()> {
    let read = |path: &Path| SavedRole::read_from(std::fs::File::open(path), path).map(drop);
    Annex::Role
        .path(settings)
        .map_or(Ok(()), |path| read(&path))
}

/// The sequence number of a change of role. The command's reply waits until that change is on disk.
#[derive(Clone, Copy, Debug)]
pub struct RoleChange(u64);

/// Writes the role file on a dedicated thread, so that no event loop waits for the disk.
#[derive(Default)]
pub struct RoleWriter {
    /// The number of the latest change, and what the file should hold after that change.
    wanted: Mutex<(u64, Option<SavedRole>)>,
    /// The number of the last change for which a write has been attempted.
    tried: AtomicU64,
    /// The number of the last change that has been written successfully.
    written: AtomicU64,
    doorbell: Doorbell,
}

impl RoleWriter {
    /// Asks the thread to write `role` to the file, or to remove the file if `role` is `None`.
    pub fn submit(&self, role: Option<SavedRole>) -> RoleChange {
        let mut wanted = lock(&self.wanted);
        *wanted = (wanted.0 + 1, role);
        self.doorbell.ring();
        RoleChange(wanted.0)
    }

    /// Returns whether a change is still pending, has been written, or has failed.
    pub fn status(&self, RoleChange(number): RoleChange) -> Commit {
        if self.tried.load(SeqCst) < number {
            Commit::Pending
        } else if self.written.load(SeqCst) < number {
            Commit::Lost
        } else {
            Commit::Done
        }
    }

    /// Writes changes as they are submitted, until [`Self::stop`] is called. If the last change
    /// could not be written, it is tried once more before this returns.
    pub fn run(&self, persistence: &Persistence) {
        while self.doorbell.wait() == Wakeup::Work {
            self.write(persistence);
        }
        self.write(persistence);
    }

    /// Makes [`Self::run`] return.
    pub fn stop(&self) {
        self.doorbell.close();
    }

    /// Writes the latest change, unless it has been written already. Only one thread at a time may
    /// call this.
    pub fn write(&self, persistence: &Persistence) {
        let (number, role) = lock(&self.wanted).clone();
        let file = persistence.annex(Annex::Role);
        let Some(file) = file.filter(|_| self.written.load(SeqCst) < number) else {
            return;
        };
        // The journal must have the replication ID before the file names that ID.
        persistence.commit();
        let outcome = match role {
            Some(role) => file.write([role.to_text().into_bytes()]),
            None => file.remove(),
        };
        match outcome {
            Ok(()) => self.written.store(number, SeqCst),
            Err(error) => log::error!(
                "the next start may give this server its old role: cannot write {}: {error}",
                file.path().display()
            ),
        }
        self.tried.store(number, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = include_str!("../../tests/fixtures/role-1");

    #[test]
    fn version_1_is_read_and_written_as_it_was_released() {
        let role = SavedRole {
            appointment: Appointment {
                primary: None,
                replica_of: Some("[::1]:11211".to_owned()),
            },
            replication_id: 12345,
        };
        assert_eq!(SavedRole::parse(VERSION_1).unwrap(), role);
        assert_eq!(role.to_text(), VERSION_1);
    }

    #[test]
    fn a_file_that_is_cut_short_or_newer_is_refused() {
        (0..VERSION_1.len()).for_each(|len| assert!(SavedRole::parse(&VERSION_1[..len]).is_err()));
        let newer = SavedRole::parse(&VERSION_1.replace("role 1", "role 2"));
        assert!(newer.unwrap_err().to_string().contains("version 2"));
    }
}
