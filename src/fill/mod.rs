//! Lets the cache serve clients while it *fills*, that is, while its items are still arriving from
//! a source.
//!
//! The source is another cache that no client writes to any more. A [`Fill`] stands between the
//! event loops, which serve clients, and the source's threads, which store items through an
//! [`Intake`]:
//!
//! - A request for a key that has not arrived adds the key to the `queue` of wanted keys, and
//!   waits. One of the source's threads takes all wanted keys as a batch, and answers them.
//! - Meanwhile the source copies its other items in the background.
//! - The record of `written` keys and the `flushes` keep the source's items from replacing anything
//!   that a client has written here, and from bringing back anything that a client has deleted.
//!
//! This layer does not know how a source is reached.

mod flushes;
mod intake;
mod queue;
mod state;
mod status;
mod written;

pub use intake::Intake;
pub use queue::{Ticket, Wanted};
pub use state::{Fill, FillEnd, SupplyMode};
pub use status::{FillCounter, FillStatus};
pub use written::ExpiryEffect;
