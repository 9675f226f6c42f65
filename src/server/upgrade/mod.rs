//! The upgrade in place: on SIGUSR2 the server starts its binary again, and hands its ports, its
//! connections and its items over to the new process.
//!
//! The old process is the *predecessor*, and the new process is the *successor*. The modules are
//! named after the process at the other end: `successor` runs in the old process, and `predecessor`
//! runs in the new process. `attempt` drives the old side from the signal to the exit, and the
//! crate's `handover` module defines the messages.
//!
//! An upgrade has these steps:
//!
//! 1. The old process starts the new one as its child (`Successor::start`), and goes on serving.
//! 2. The new process sends `Hello`, and gets an `Offer` with the listening sockets and the open
//!    log and pid files (`Predecessor::greet`). It builds an empty store and starts its loops'
//!    threads, which do not serve yet. Then it sends `Ready` (`Inheritance::claim`). With a flash
//!    tier it sends `Ready` before it starts those threads (see `Bound::assemble`).
//! 3. The old process halts its loops, syncs and unlocks its files, and sends the replication
//!    backlog and the `State` of the cache (`Successor::pause`). The *pause* begins here, and lasts
//!    for each client until its connection is resumed in step 5.
//! 4. The new process takes over the files (`Background::take_over`), and starts to serve. With a
//!    flash tier, it first fetches the *stubs*, which are the keys of the values on flash. The
//!    values stay in their files.
//! 5. The old process sends each connection with its unread requests and unsent replies, and the
//!    new process resumes it (`Inheritance::take_connections`). TLS connections cannot move, and
//!    are closed.
//! 6. Alongside step 5, the new process fetches the items in batches (`Inheritance::take_items`). A
//!    request for a key that has not arrived waits, and its key is asked for in the next batch.
//!    The items are copied, and the processes share no memory. The old process frees each page that
//!    it has emptied (`store::drain`), so an upgrade does not need twice the memory.
//! 7. The old process exits when it has sent everything. If its parent would take that exit for the
//!    end of the server, it stays as the `keeper` instead. `monitor` decides between the two.
//!
//! Until the old process has received `Ready`, nothing has changed, and it goes on serving after
//! any failure. Once it halts there is no way back. It never runs a request again, so only one
//! process at a time can change the cache.

mod attempt;
mod keeper;
mod monitor;
mod predecessor;
mod program;
mod resources;
mod storage;
mod successor;

pub use attempt::{UpgradeOutcome, upgrade};
pub use monitor::ProcessMonitor;
pub use predecessor::{Inheritance, Inherited, Predecessor};
pub use program::Program;
pub use resources::ProcessResources;
