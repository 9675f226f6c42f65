//! `--warm-from`: a running memcached or ringcached as the source of a [fill](crate::fill).
//!
//! The source is only read, with the commands that any client may send. One thread, the `fetcher`,
//! brings the keys that requests wait for. Another, the `copier`, has the source list its keys, and
//! brings all that are still missing. Each talks to a `source` over a `link`, and `replies` parses
//! what comes back.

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
