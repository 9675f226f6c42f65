//! One end of a socket pair, over which messages and open descriptors pass between two processes.
//!
//! A message's descriptors are sent after its bytes, in groups. Each group is attached to one extra
//! byte, because a stream socket cannot carry descriptors without data.

#![allow(unsafe_code)]

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

use super::framing::{decode, encode};
use super::message::{DescriptorIndex, Message};

/// The most descriptors in one `sendmsg`. The kernel's limit is 253.
const GROUP_DESCRIPTORS: usize = 250;

/// The descriptors to send with a message.
#[derive(Default)]
pub struct Attachments<'a>(Vec<BorrowedFd<'a>>);

impl<'a> Attachments<'a> {
    /// Attaches a descriptor, and returns the index by which the message refers to it.
    pub fn add(&mut self, descriptor: &'a impl AsFd) -> DescriptorIndex {
        self.0.push(descriptor.as_fd());
        DescriptorIndex(self.0.len() as u64 - 1)
    }
}

/// The descriptors that have arrived with a message. Dropping this value closes the descriptors
/// that have not been taken.
pub struct ReceivedDescriptors(Vec<Option<OwnedFd>>);

impl ReceivedDescriptors {
    /// Takes the descriptor with the index `slot` as a `T`, without checking its kind. Fails if
    /// there is no such descriptor, or if it has already been taken.
    pub fn take<T: From<OwnedFd>>(&mut self, slot: DescriptorIndex) -> Result<T> {
        let descriptor = self.0.get_mut(slot.0 as usize).and_then(Option::take);
        descriptor.map(T::from).context("a descriptor is missing")
    }
}

/// One end of a channel. Its calls block.
pub struct Channel(UnixStream);

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket.into())
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Channel {
    /// Creates a socket pair. Returns this process's end, and the descriptor for the other process.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        UnixStream::pair().map(|(own, other)| (Self(own), other.into()))
    }

    /// Sets how long a read or a write may wait for the other process before it fails. `None` means
    /// no limit.
    pub fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        self.0.set_read_timeout(patience)?;
        self.0.set_write_timeout(patience)
    }

    /// Tells the other process that nothing more will be sent or read.
    pub fn close(&self) {
        // The other process may have closed the channel already.
        let _ = self.0.shutdown(Shutdown::Both);
    }

    /// Sends a message that has no descriptors.
    pub fn send(&self, message: &Message) -> Result<()> {
        self.send_with(message, &Attachments::default())
    }

    /// Sends a message, and a copy of each attached descriptor.
    pub fn send_with(&self, message: &Message, attachments: &Attachments) -> Result<()> {
        let descriptors: Vec<_> = attachments.0.iter().map(AsRawFd::as_raw_fd).collect();
        let bytes = encode(message, descriptors.len() as u32);
        (&self.0).write_all(&bytes).map_err(explain)?;
        for group in descriptors.chunks(GROUP_DESCRIPTORS) {
            let (byte, rights) = ([IoSlice::new(&[0])], [ControlMessage::ScmRights(group)]);
            retry(|| {
                sendmsg::<()>(
                    self.0.as_raw_fd(),
                    &byte,
                    &rights,
                    MsgFlags::MSG_NOSIGNAL,
                    None,
                )
            })?;
        }
        Ok(())
    }

    /// Waits for the next message, and returns it with its descriptors. Skips the optional messages
    /// that this release does not know.
    pub fn receive(&self) -> Result<(Message, ReceivedDescriptors)> {
        loop {
            let (message, count) = decode(&mut &self.0).map_err(explain)?;
            let mut descriptors = ReceivedDescriptors(Vec::new());
            while descriptors.0.len() < count as usize {
                descriptors
                    .0
                    .extend(self.receive_group()?.into_iter().map(Some));
            }
            if let Some(message) = message {
                return Ok((message, descriptors));
            }
        }
    }

    fn receive_group(&self) -> Result<Vec<OwnedFd>> {
        let mut space = nix::cmsg_space!([RawFd; GROUP_DESCRIPTORS]);
        let descriptors = retry(|| {
            let (mut byte, flags) = ([0], MsgFlags::MSG_CMSG_CLOEXEC);
            let mut buffers = [IoSliceMut::new(&mut byte)];
            let received =
                recvmsg::<()>(self.0.as_raw_fd(), &mut buffers, Some(&mut space), flags)?;
            // The kernel truncates the list of descriptors when this process is at its limit of
            // open files.
            match received.cmsgs().map_err(|_| Errno::EMFILE)?.next() {
                Some(ControlMessageOwned::ScmRights(descriptors)) => Ok(descriptors),
                _ => Ok(Vec::new()),
            }
        })?;
        ensure!(!descriptors.is_empty(), "a descriptor is missing");
        // SAFETY: the kernel has just created these descriptors, and nothing else owns them.
        let own = |descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) };
        Ok(descriptors.into_iter().map(own).collect())
    }
}

/// Repeats `call` while it fails with `EINTR`. A call on a socket with a timeout fails in that way
/// when the process is stopped and continued.
fn retry<T>(mut call: impl FnMut() -> nix::Result<T>) -> Result<T> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            outcome => return outcome.map_err(|error| explain(error.into())),
        }
    }
}

fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => {
            anyhow!("the other process has gone")
        }
        ErrorKind::WouldBlock => anyhow!("the other process does not answer"),
        _ => error.into(),
    }
}
