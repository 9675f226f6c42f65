//! Lets a driver read a large value from the socket straight into the store's memory.

use super::Connection;
use crate::command::{Incoming, Wait};
use crate::connection::worker::Worker;
use crate::stats::{Counter, Use};
use crate::store::Upload;

impl Connection {
    /// Returns how many bytes of a large value have yet to arrive, if such a value is arriving.
    #[inline]
    pub fn missing_value_bytes(&self) -> Option<usize> {
        let missing = self.session.incoming().map(Incoming::missing_bytes)?;
        Some(missing.saturating_sub(self.input.len()))
    }

    /// Like [`Self::missing_value_bytes`], but includes the bytes that end the request.
    pub fn missing_request_bytes(&self) -> Option<usize> {
        let missing = self.session.incoming()?.missing_request_bytes();
        Some(missing.saturating_sub(self.input.len()))
    }

    /// Returns the upload into which a driver may read directly, if the socket's next bytes belong
    /// to a large value. Call [`Self::received_in_place`] after the read.
    ///
    /// `arrived_bytes` returns how many bytes wait in the socket. It is called only if the value
    /// needs more memory.
    pub fn room_in_store(
        &mut self,
        worker: &Worker,
        arrived_bytes: impl FnOnce() -> usize,
    ) -> Option<&mut Upload> {
        let incoming = self.session.incoming_mut()?;
        if self.wait != Wait::Input(1) || self.input.len() > 0 || incoming.missing_bytes() == 0 {
            return None;
        }
        if (incoming.upload()).is_some_and(|it| it.room_bytes() == it.missing_bytes()) {
            return incoming.upload();
        }
        let arrived_bytes = Some(arrived_bytes()).filter(|&bytes| bytes > 0)?;
        (incoming.make_room(&worker.service.store, arrived_bytes, worker.now)).ok()?
    }

    /// Notes that the driver has read `len` bytes into the upload's room. `rest` holds the bytes
    /// that followed them in the same read.
    pub fn received_in_place(&mut self, worker: &mut Worker, len: usize, rest: &[u8]) {
        worker.counters.add(Counter::bytes_read, len);
        self.session.account().add(Use::BytesRead, len);
        let upload = self.session.incoming_mut().and_then(Incoming::upload);
        upload.expect("it has given out room").advance(len);
        self.receive(worker, rest);
    }

    /// Lets the connection's upload take memory beyond the store's share for transfers.
    pub fn admit_upload(&mut self) {
        self.session
            .incoming_mut()
            .into_iter()
            .for_each(Incoming::admit);
    }

    /// Ends the connection and frees its upload, because the client has left in the middle of a
    /// value.
    pub fn abandon_upload(&mut self, worker: &mut Worker) {
        self.wait = Wait::Closed;
        self.settle(worker);
    }
}
