//! Implements `--warm-from`, which uses a running memcached or ringcached as the source of a
//! [fill](crate::fill).
//!
//! The source is only read, with commands that any client may send. One thread, the `fetcher`,
//! fetches the keys that requests are waiting for. Another thread, the `copier`, asks the source to
//! list its keys, and fetches all items that are still missing. Both threads talk to a `source`
//! over a `link`, and `replies` parses what the source sends back.

mod arrivals;
mod copier;
mod fetcher;
#[cfg(feature = "internals")]
mod fuzzing;
mod link;
mod replies;
mod source;
mod warmer;

#[cfg(feature = "internals")]
pub use fuzzing::read_source;
pub use warmer::Warmer;
