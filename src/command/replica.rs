//! Runs the `replica` commands, which control replication.

use super::context::Context;
use super::job::JobState;
use crate::config::is_primary_address;
use crate::protocol::{ProtocolError, ReplicaCommand, Reply};
use crate::replication::ReplicationError;

const BAD_ADDRESS: ProtocolError =
    ProtocolError::text("CLIENT_ERROR expected a host and a port, as in cache1:11211");

/// Runs the command and answers it, or returns the initial state of the job that will answer it. A
/// change of role that must be saved to disk is such a job, and so is feeding a replica.
pub fn run(
    cx: &mut Context,
    command: ReplicaCommand,
    reply: &Reply,
) -> Result<Option<JobState>, ProtocolError> {
    let (service, replication) = (cx.service, &cx.service.replication);
    let has_files = service.persistence.has_files();
    let change = match command {
        ReplicaCommand::Promote => {
            let change = replication.promote(&service.store, cx.now)?;
            cx.wrote = true;
            change
        }
        ReplicaCommand::Follow(word) => {
            let address = str::from_utf8(word)
                .ok()
                .filter(|it| is_primary_address(it));
            let fill = service.fill().map(|it| &**it);
            replication.follow(address.ok_or(BAD_ADDRESS)?, fill, cx.now)?
        }
        ReplicaCommand::Resync => {
            replication.resync()?;
            reply.done(cx.out, "OK");
            return Ok(None);
        }
        ReplicaCommand::Sync {
            run_id,
            offset,
            version,
        } => {
            let feed = replication.feed(run_id, offset, version)?;
            reply.done(cx.out, "OK");
            return Ok(Some(JobState::Feed(feed)));
        }
    };
    if has_files {
        return Ok(Some(JobState::SaveRole(change)));
    }
    if replication.history().appointment.is_some() {
        log::warn!(
            "without --data-dir or -e, a restart gives this server its old role: change --replica-of first"
        );
    }
    reply.done(cx.out, "OK");
    Ok(None)
}

impl From<ReplicationError> for ProtocolError {
    fn from(error: ReplicationError) -> Self {
        match error {
            ReplicationError::ReplicasNotAllowed => Self::NO_REPLICAS,
            ReplicationError::FollowNotAllowed => Self::NO_FOLLOW,
            ReplicationError::NotStreaming => Self::NOT_IN_STEP,
            ReplicationError::NotAReplica => Self::NOT_A_REPLICA,
            ReplicationError::Warming => {
                Self::text("SERVER_ERROR cannot follow while --warm-from is filling the cache")
            }
        }
    }
}
