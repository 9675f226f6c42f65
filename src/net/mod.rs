//! Sockets, and the loops that move bytes between the sockets and the connections.
//!
//! Each thread runs one [`EventLoop`] with one [`Driver`], which is io_uring or epoll. The loop
//! decides what every connection does next, and the driver carries out the IO. A *stream* is a
//! connection together with its socket and its TLS session. The state that the threads share is in
//! the [`Hub`].

mod accept;
mod bind;
mod commit;
mod departure;
mod encrypted;
mod ended_reads;
mod endpoint;
mod epoll;
mod event_loop;
mod heartbeat;
mod hub;
mod lifecycle;
mod listen;
mod log_limiter;
mod outbox;
mod port;
mod readers;
mod slow_clients;
mod stalls;
mod steering;
mod stream;
mod sys;
#[cfg(test)]
mod tests;
mod transit;
mod udp;
mod uring;

pub use bind::{SocketMark, SocketOptions};
pub use endpoint::{Endpoint, Transport};
pub use epoll::Epoll;
pub use event_loop::EventLoop;
pub use hub::Hub;
pub use listen::Listeners;
pub use port::{AddressOrigin, Port};
pub use steering::Steering;
pub use transit::Migrant;
pub use uring::Uring;
