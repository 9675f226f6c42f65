//! Sockets, and the loops that move bytes between them and the connections.
//!
//! Each thread runs one [`EventLoop`] with one [`Driver`], io_uring or epoll. The loop decides what
//! every connection does next; a driver only carries that out. What the threads share is the [`Hub`].

mod commit;
mod encrypted;
mod ended_reads;
mod epoll;
mod event_loop;
mod heartbeat;
mod hub;
mod listen;
mod outbox;
mod readers;
mod shedding;
mod shortages;
mod stream;
mod sys;
#[cfg(test)]
mod tests;
mod udp;
mod uring;
mod watchdog;

pub use epoll::Epoll;
pub use event_loop::{Driver, EventLoop};
pub use hub::Hub;
pub use listen::{Endpoint, Listeners, SocketMark, Transport};
pub use uring::Uring;
