//! TLS through rustls, for the listeners and for a replica's link to its primary.

mod client;
mod server;

pub use client::TlsClient;
pub use server::{ClientCerts, Session, Tls, TlsOptions};
