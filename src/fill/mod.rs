//! A cache that serves while it fills from a source.
//!
//! The source is another cache that no client writes to any more. A [`Fill`] stands between the
//! loops, which serve, and the source's threads, which bring items in through an [`Intake`]:
//!
//! - A request for a key that has not arrived adds the key to the `queue` of wanted keys, and waits.
//!   One of the source's threads takes all wanted keys as a batch, and answers them.
//! - Meanwhile the source copies its other items in the background.
//! - The record of `written` keys and the `flushes` keep an item of the source from replacing, or
//!   bringing back, anything that a client has written or deleted here.
//!
//! This layer knows nothing of how a source is reached.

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
