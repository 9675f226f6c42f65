//! A drop-in replacement for memcached on Linux.

#[allow(dead_code, unused_imports)]
mod config;
#[allow(dead_code, unused_imports)]
mod server;

pub use config::Config;
