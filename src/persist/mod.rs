//! Keeps the cache through a restart and a crash. [`Persistence`] is the way in.
//!
//! Everything is one stream of `record`s in checksummed `frame`s. Written whole it is a `snapshot`,
//! and appended it is a `journal`; replication sends the same stream over a socket. The `change_log`
//! observes the store, and passes the changes that are `pending` in each shard to the journal and the replicas.
//!
//! A compressed value names its dictionary. An `export` sends each dictionary ahead of the first value that needs
//! it, and an `import` keeps the dictionaries of the stream that it reads.
//!
//! A walk of the store that races with writes, followed by every record from before the walk began,
//! is an exact copy. `docs/formats.md` has the format.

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
