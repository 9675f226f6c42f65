//! Sockets, and the loops that move bytes between them and the connections.
//!
//! Each thread runs one [`EventLoop`] with one [`Driver`], io_uring or epoll. The loop decides what
//! every connection does next; a driver only carries that out. What the threads share is the [`Hub`].

mod clock;
mod encrypted;
mod epoll;
mod event_loop;
mod hub;
mod listen;
mod pulse;
mod shedding;
mod shortages;
mod stream;
mod sys;
mod tls;
mod tls_client;
mod udp;
mod uring;
mod watchdog;

pub use clock::Clock;
pub use epoll::Epoll;
pub use event_loop::{Driver, EventLoop};
pub use hub::{Hub, Limits};
pub use listen::{Endpoint, Listeners, Transport};
pub use tls::{ClientCerts, Tls, TlsOptions};
pub use tls_client::TlsClient;
pub use uring::Uring;
