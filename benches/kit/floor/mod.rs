//! The floor: an io_uring server that stores nothing.
//!
//! The floor pays only for the kernel's TCP work and for writing replies, so the gap between it and
//! a real server is the most that the real server could still gain. The kit starts the floor as a
//! separate process, like any other server.

mod answer;

use std::mem;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};

use anyhow::Result;
use slab::Slab;
use socket2::{Domain, Socket, Type};

use crate::sys::ring::{KitRing, RingEvent, RingTimeout};
use answer::answer;

const COMPLETIONS: usize = 32_768;

struct FloorConnection {
    socket: OwnedFd,
    /// The start of a request whose end has not arrived.
    partial: Vec<u8>,
    output: Vec<u8>,
    /// The buffer that is swapped with `output` for each send. It is `None` while a send is in
    /// flight.
    spare: Option<Vec<u8>>,
    ended: bool,
}

impl FloorConnection {
    fn receive(&mut self, bytes: &[u8]) -> Result<()> {
        if self.partial.is_empty() {
            let used = answer(bytes, &mut self.output)?;
            self.partial.extend_from_slice(&bytes[used..]);
        } else {
            self.partial.extend_from_slice(bytes);
            let used = answer(&self.partial, &mut self.output)?;
            self.partial.drain(..used);
        }
        Ok(())
    }
}

/// Serves until the process is killed, or a thread fails.
pub fn serve(port: u16, threads: usize) -> Result<()> {
    let (failure, first_failure) = std::sync::mpsc::channel();
    for _ in 0..threads {
        let listener = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        listener.set_reuse_port(true)?;
        listener.set_tcp_nodelay(true)?;
        listener.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into())?;
        listener.listen(1024)?;
        let failure = failure.clone();
        std::thread::spawn(move || failure.send(run_loop(&listener)));
    }
    first_failure.recv()?
}

fn run_loop(listener: &Socket) -> Result<()> {
    let mut ring = KitRing::with_provided_buffers(COMPLETIONS)?;
    let mut connections = Slab::<FloorConnection>::new();
    let (mut accepted, mut touched) = (Vec::new(), Vec::new());
    ring.accept_all(listener.as_fd())?;
    loop {
        ring.turn(RingTimeout::Forever)?;
        while let Some(event) = ring.next_event()? {
            let token = match event {
                RingEvent::Accepted(socket) => {
                    accepted.push(socket);
                    continue;
                }
                RingEvent::Streamed { token, bytes } => {
                    connections[token].receive(bytes)?;
                    token
                }
                RingEvent::Sent { token, buffer, .. } => {
                    connections[token].spare = Some(buffer);
                    token
                }
                RingEvent::Ended { token } => {
                    connections[token].ended = true;
                    token
                }
                RingEvent::Received { .. } => unreachable!("the floor only streams"),
            };
            touched.push(token);
        }
        for token in touched.drain(..) {
            flush(&mut ring, &mut connections, token)?;
        }
        for socket in accepted.drain(..) {
            let slot = connections.vacant_entry();
            ring.stream(slot.key(), socket.as_fd())?;
            slot.insert(FloorConnection {
                socket,
                partial: Vec::new(),
                output: Vec::new(),
                spare: Some(Vec::new()),
                ended: false,
            });
        }
    }
}

/// Sends a connection's replies, or closes the connection if it has ended. Does nothing while a
/// send is still in flight.
fn flush(ring: &mut KitRing, connections: &mut Slab<FloorConnection>, token: usize) -> Result<()> {
    let Some(connection) = connections.get_mut(token) else {
        return Ok(());
    };
    if connection.ended && connection.spare.is_some() {
        connections.remove(token);
    } else if !connection.output.is_empty()
        && let Some(spare) = connection.spare.take()
    {
        let output = mem::replace(&mut connection.output, spare);
        ring.send(token, connection.socket.as_fd(), output)?;
    }
    Ok(())
}
