//! A write with a large value, which goes into the store's memory as it arrives.
//!
//! The request's header is kept as it came, and parsed again when the value is complete. Only then
//! does the write run, so its expiry and its conditions mean what they do for a small value.

use std::iter;

use super::context::{Context, Outcome};
use super::gate::{Gate, KeyAccess};
use super::wait::{Shortage, Wait};
use super::write;
use crate::clock::Now;
use crate::protocol::{Announcement, Operation, Parser, ProtocolError, Request};
use crate::store::{Admission, Put, Store, Upload, UploadError, WriteError};

/// Finished writes that a thread keeps for their allocations.
const MAX_SPARE: usize = 32;

#[derive(Default)]
#[allow(
    clippy::vec_box,
    reason = "a session holds one in a box, which is what is kept"
)]
/// The allocations of finished large writes, kept for the next ones.
pub struct SpareUploads(Vec<Box<Incoming>>);

/// A large write whose value is arriving.
pub struct Incoming {
    header: Vec<u8>,
    value: UploadValue,
    trailer_len: usize,
    admission: Admission,
    /// When it began, or last had to wait for memory.
    running_since_ms: u64,
}

#[allow(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum UploadValue {
    InStore(Upload),
    /// The complete value of an append or prepend, which the store copies from here.
    Copied(Vec<u8>),
    /// So many more bytes are to be discarded.
    Refused(WriteError, usize),
}

impl SpareUploads {
    /// Starts the write that `input` announces.
    pub(super) fn begin(
        &mut self,
        store: &Store,
        announcement: &Announcement,
        input: &[u8],
        now: Now,
    ) -> Box<Incoming> {
        let len = announcement.value_len;
        // A key that cannot be decoded is rejected at the end.
        let key = announcement
            .request
            .decoded_key()
            .ok_or(WriteError::NotStored);
        let upload = key.and_then(|key| store.uploads().begin(store.key(&key), len));
        let mut spare = self.0.pop();
        let header = spare
            .as_mut()
            .map(|spare| std::mem::take(&mut spare.header));
        let mut incoming = Incoming {
            header: header.unwrap_or_default(),
            value: upload.map_or_else(
                |error| UploadValue::Refused(error, len),
                UploadValue::InStore,
            ),
            trailer_len: announcement.trailer.len(),
            admission: Admission::WithinShare,
            running_since_ms: now.uptime_ms(),
        };
        input[..announcement.header_len].clone_into(&mut incoming.header);
        match spare {
            Some(mut spare) => {
                *spare = incoming;
                spare
            }
            None => Box::new(incoming),
        }
    }

    /// Gives back whatever memory the write still has.
    pub fn end(&mut self, store: &Store, mut incoming: Box<Incoming>, now: Now) {
        incoming.discard(store, WriteError::NotStored, now);
        if self.0.len() < MAX_SPARE {
            self.0.push(incoming);
        }
    }
}

impl Incoming {
    /// The bytes of the value that have yet to come.
    pub fn missing_bytes(&self) -> usize {
        match &self.value {
            UploadValue::InStore(upload) => upload.missing_bytes(),
            UploadValue::Copied(_) => 0,
            UploadValue::Refused(_, left) => *left,
        }
    }

    /// The same, with the bytes that end the request.
    pub fn missing_request_bytes(&self) -> usize {
        self.missing_bytes() + self.trailer_len
    }

    /// What it has of the share of transfers.
    pub fn held_bytes(&self) -> usize {
        match &self.value {
            UploadValue::InStore(upload) => upload.taken_bytes(),
            UploadValue::Copied(_) | UploadValue::Refused(..) => 0,
        }
    }

    /// The uptime at which it began, or last had to wait for memory.
    pub fn running_since_ms(&self) -> u64 {
        self.running_since_ms
    }

    /// Lets it take memory past the share of transfers from now on.
    pub fn admit(&mut self) {
        self.admission = Admission::AtOnce;
    }

    /// Returns the upload with room for some of the `arrived_bytes`, or `None` if they are not to go
    /// to the store.
    pub fn make_room(
        &mut self,
        store: &Store,
        arrived_bytes: usize,
        now: Now,
    ) -> Result<Option<&mut Upload>, Shortage> {
        let admission = match arrived_bytes >= self.missing_request_bytes() {
            true => Admission::AtOnce,
            false => self.admission,
        };
        if let UploadValue::InStore(upload) = &mut self.value {
            let shortage = match store.uploads().grow(upload, arrived_bytes, admission, now) {
                Ok(()) => None,
                Err(_) if upload.room_bytes() > 0 => None,
                Err(UploadError::OverShare(bytes)) => Some(Shortage::Share(bytes)),
                Err(UploadError::Refused(WriteError::MemoryPinned)) => Some(Shortage::Pinned),
                Err(UploadError::Refused(WriteError::FlashBusy)) => Some(Shortage::Flash),
                Err(UploadError::Refused(error)) => {
                    self.discard(store, error, now);
                    None
                }
            };
            if let Some(shortage) = shortage {
                self.running_since_ms = now.uptime_ms();
                return Err(shortage);
            }
        }
        Ok(self.upload())
    }

    /// The store's memory for the value, unless the write has been refused or has all of it.
    pub fn upload(&mut self) -> Option<&mut Upload> {
        match &mut self.value {
            UploadValue::InStore(upload) => Some(upload),
            UploadValue::Copied(_) | UploadValue::Refused(..) => None,
        }
    }

    /// Whether the write has been refused, so that its value is being discarded.
    pub(super) fn is_refused(&self) -> bool {
        matches!(self.value, UploadValue::Refused(..))
    }

    /// Ends a write that has not been refused without running it. Returns the bytes of the request
    /// that the write has used up, from which another session can begin the write again.
    pub(super) fn unwind(self, store: &Store, now: Now) -> Vec<u8> {
        let value = match self.value {
            UploadValue::InStore(mut upload) => store.uploads().take(&mut upload, now),
            UploadValue::Copied(value) => value,
            UploadValue::Refused(..) => unreachable!("a discarded value cannot be brought back"),
        };
        [self.header, value].concat()
    }

    fn discard(&mut self, store: &Store, error: WriteError, now: Now) {
        let left = self.missing_bytes();
        if let Some(upload) = self.upload() {
            store.uploads().cancel(upload, now);
        }
        self.value = UploadValue::Refused(error, left);
    }

    /// Takes what it can of `input`, and returns how much. Unless it says what to wait for, the write
    /// has been answered.
    pub(super) fn advance(
        &mut self,
        cx: &mut Context,
        (parser, mut gate): (Parser, Option<&mut Gate>),
        input: &[u8],
    ) -> (usize, Option<Wait>) {
        let mut used = 0;
        while self.missing_bytes() > 0 {
            let rest = &input[used..];
            if rest.is_empty() {
                return (used, Some(Wait::Input(1)));
            }
            used += match self.make_room(&cx.service.store, rest.len(), cx.now) {
                Err(shortage) => return (used, Some(Wait::Memory(shortage))),
                Ok(Some(upload)) => upload.write(rest),
                Ok(None) => self.skip(rest.len()),
            };
        }
        let Some(trailer) = input[used..].get(..self.trailer_len) else {
            return (used, Some(Wait::Input(self.trailer_len)));
        };
        loop {
            let outcome = match &mut gate {
                None => self.finish(cx, parser, trailer),
                Some(gate) => {
                    let announced = parser.announcement(&self.header, cx.now);
                    let access = announced.and_then(|it| KeyAccess::of_request(&it.request));
                    gate.pass(cx, access, iter::empty(), |cx| {
                        self.finish(cx, parser, trailer)
                    })
                }
            };
            match outcome {
                Outcome::Retry => {}
                outcome if outcome.has_run() => return (used + trailer.len(), None),
                outcome => return (used, outcome.wait()),
            }
        }
    }

    /// Returns how many of so many bytes belong to a value that is discarded.
    fn skip(&mut self, len: usize) -> usize {
        let skipped = len.min(self.missing_bytes());
        if let UploadValue::Refused(_, left) = &mut self.value {
            *left -= skipped;
        }
        skipped
    }

    fn finish(&mut self, cx: &mut Context, parser: Parser, trailer: &[u8]) -> Outcome {
        let (store, now) = (&cx.service.store, cx.now);
        let announced = parser.announcement(&self.header, now);
        let announced = announced.expect("it was parsed before");
        let Request {
            operation: Operation::Put(put),
            reply,
            ..
        } = announced.request
        else {
            unreachable!("only a write announces a value");
        };
        if trailer != announced.trailer {
            return cx.reject(ProtocolError::BAD_DATA, &reply);
        }
        let Some(decoded) = announced.request.decoded_key() else {
            return cx.reject(ProtocolError::BAD_BASE64, &reply);
        };
        if let (UploadValue::InStore(upload), true) = (&mut self.value, put.joins()) {
            self.value = UploadValue::Copied(store.uploads().take(upload, now));
        }
        let key = store.key(&decoded);
        let outcome = match &mut self.value {
            UploadValue::InStore(upload) => store.put_upload(key, &put, upload, now),
            UploadValue::Copied(value) => {
                store.put_probed(&store.probe(key), &Put { value, ..put }, now)
            }
            UploadValue::Refused(error, _) => {
                store.abandon_write(key, put.is_unconditional(), now);
                Err(*error)
            }
        };
        if cx.sampler.is_due() {
            cx.sampler.pick(Some(decoded.clone()), now);
        }
        write::conclude_put(cx, key, &put, announced.value_len, outcome, &reply)
    }
}
