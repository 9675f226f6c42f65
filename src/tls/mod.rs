//! TLS through rustls, for the listeners and for a replica's link to its primary.

mod client;
mod der;
mod failure;
mod files;
mod provider;
mod purpose;
mod server;
mod session;
mod trust;

pub use client::TlsClient;

pub use server::{ClientCerts, Tls};
pub use session::{InputState, MAX_RECORD_BYTES, TlsSession};
