//! Keeps the cache through a restart and a crash. The server uses this module through
//! [`Persistence`].
//!
//! There is one format for everything: a stream of `record`s, grouped into checksummed `frame`s. A
//! `snapshot` is such a stream with a whole store in it, and a `journal` is a stream to which
//! changes are appended. Replication sends the same kind of stream over a socket. The `change_log`
//! observes the store, gathers each shard's changes in `pending`, and passes them to the journal
//! and the replicas.
//!
//! The record of a compressed value names the dictionary that the value needs. `export` sends each
//! dictionary ahead of the first value that needs it, and `import` keeps the dictionaries of the
//! stream that it reads.
//!
//! Compaction and replication both rely on one invariant. A walk of the store may race with writes,
//! but it becomes an exact copy once every change since the start of the walk has been replayed
//! over it. `docs/formats.md` describes the format.

mod annex;
mod change_log;
mod commit;
mod committer;
mod export;
mod files;
pub mod frame;
mod growing;
mod import;
mod journal;
mod load;
mod lookahead;
mod pending;
mod persistence;
pub mod record;
mod replay;
mod signal;
mod snapshot;
mod sources;
mod status;
#[cfg(test)]
mod tests;
mod torn;

pub use annex::{Annex, Fingerprint};
pub use change_log::{ChangeLog, FrameSink};
pub use commit::{BatchRange, Commit};
pub use committer::Committer;
pub use export::Exporter;
pub use import::Importer;
pub use persistence::{Continuation, Persistence, PersistenceTask, cas_ceiling};
pub use replay::Replay;
#[cfg(any(test, feature = "internals"))]
pub use replay::{replay_frame, replay_stream};
pub use signal::{Doorbell, StopSignal};
pub use snapshot::write_opening;
pub use status::{PersistenceStatus, Phase, Recovery};
