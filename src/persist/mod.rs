//! Keeps the cache through a restart, a crash and the loss of a host.
//!
//! All three use one stream of `record`s in checksummed `frame`s. Written whole it is a `snapshot`,
//! appended it is a `journal`, and over a socket it goes from a `primary` to a `replica`. The
//! `recorder` observes the store and feeds the last two. [`Keeper`] is the way in.
//!
//! A record gives a key's whole state. So a walk of the store that races with writes, followed by
//! every record from before the walk began, is an exact copy. `docs/persistence.md` has the format.

mod backlog;
mod files;
mod frame;
mod journal;
mod keeper;
mod load;
mod primary;
mod record;
mod recorder;
mod replay;
mod replica;
mod snapshot;
#[cfg(test)]
mod tests;

use std::sync::{Mutex, MutexGuard};

pub use files::Place;
pub use keeper::{Figures, Keeper, Plan};
pub use primary::Progress;
#[cfg(any(test, feature = "internals"))]
pub use replay::{replay_frame, replay_stream};
pub use replica::{Link, Upstream};

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the process")
}
