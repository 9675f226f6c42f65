//! Writes with a large value, which is received straight into the store's memory.
//!
//! The request's header is kept as raw bytes, and is parsed again when the value is complete. Only
//! then does the write run, so its expiry and its conditions have the same meaning as for a small
//! value.

use std::iter;

use super::context::{Context, Outcome};
use super::gate::{Gate, KeyAccess};
use super::wait::{Shortage, Wait};
use super::write;
use crate::clock::Now;
use crate::protocol::{Announcement, Operation, Parser, ProtocolError, Request};
use crate::store::{Admission, Put, Store, Upload, UploadError, WriteError};

/// The most finished writes that a thread keeps in order to reuse their allocations.
const MAX_SPARE: usize = 32;
/// A large value is *prompt* if all of it arrives within this time of its header.
const PROMPT_MS: u64 = 5;
/// For how long after a prompt value the client's next value gets its memory in advance.
const ADVANCE_MS: u64 = 1000;

#[derive(Default)]
#[allow(
    clippy::vec_box,
    reason = "a session holds one in a box, which is what is kept"
)]
/// The allocations of finished large writes, kept for the next ones.
pub struct SpareUploads(Vec<Box<Incoming>>);

/// The memory that a client's next large value may take before its bytes have arrived. That is as
/// much as the client's last value had, if that value was prompt. A value with all its memory can
/// be received without asking the kernel how many bytes have arrived.
#[derive(Clone, Copy, Default)]
pub(super) struct Advance {
    bytes: usize,
    ends_at_ms: u64,
}

/// A large write whose value is arriving.
pub struct Incoming {
    header: Vec<u8>,
    value: UploadValue,
    trailer_len: usize,
    admission: Admission,
    began_at_ms: u64,
    /// The uptime at which the upload began, or last had to wait for memory.
    running_since_ms: u64,
}

#[allow(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum UploadValue {
    InStore(Upload),
    /// The complete value of an append or prepend, which the store copies from here.
    Copied(Vec<u8>),
    /// The write has been refused with this error, and this many bytes of its value have yet to be
    /// discarded.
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
            began_at_ms: now.uptime_ms(),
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

    /// Ends a write: frees any store memory that the write still holds, and keeps its allocation
    /// for reuse.
    pub fn end(&mut self, store: &Store, mut incoming: Box<Incoming>, now: Now) {
        incoming.discard(store, WriteError::NotStored, now);
        if self.0.len() < MAX_SPARE {
            self.0.push(incoming);
        }
    }
}

impl Incoming {
    /// Returns how many bytes of the value have yet to arrive.
    pub fn missing_bytes(&self) -> usize {
        match &self.value {
            UploadValue::InStore(upload) => upload.missing_bytes(),
            UploadValue::Copied(_) => 0,
            UploadValue::Refused(_, left) => *left,
        }
    }

    /// Returns how many bytes of the request have yet to arrive, including the CRLF after a text
    /// value.
    pub fn missing_request_bytes(&self) -> usize {
        self.missing_bytes() + self.trailer_len
    }

    /// Returns the advance that this finished write has earned for the client's next value.
    pub(super) fn earned_advance(&self, now: Now) -> Advance {
        match &self.value {
            UploadValue::InStore(upload) if now.uptime_ms() <= self.began_at_ms + PROMPT_MS => {
                Advance {
                    bytes: upload.value_len(),
                    ends_at_ms: now.uptime_ms() + ADVANCE_MS,
                }
            }
            UploadValue::InStore(_) | UploadValue::Copied(_) | UploadValue::Refused(..) => {
                Advance::default()
            }
        }
    }

    /// Takes the memory that `advance` allows, if that is possible without waiting. With evictions
    /// off nothing is taken, because a full store would count the attempt as a refused write.
    pub(super) fn take_advance(&mut self, store: &Store, advance: Advance, now: Now) {
        if now.uptime_ms() < advance.ends_at_ms
            && store.options().evictions
            && let Some(upload) = self.upload()
        {
            // After an error, the upload takes its memory as its bytes arrive.
            let _ = (store.uploads()).grow(upload, advance.bytes, Admission::WithinShare, now);
        }
    }

    /// Returns how much store memory the upload holds. This memory counts against the limit on
    /// memory in transfer.
    pub fn held_bytes(&self) -> usize {
        match &self.value {
            UploadValue::InStore(upload) => upload.taken_bytes(),
            UploadValue::Copied(_) | UploadValue::Refused(..) => 0,
        }
    }

    /// Returns the uptime at which the upload began, or last had to wait for memory.
    pub fn running_since_ms(&self) -> u64 {
        self.running_since_ms
    }

    /// Allows the upload to exceed the limit on memory in transfer from now on.
    pub fn admit(&mut self) {
        self.admission = Admission::AtOnce;
    }

    /// Takes store memory for at least some of the `arrived_bytes`, and returns the upload to write
    /// them to. Returns `None` if the bytes are not to go to the store, as when the write is
    /// refused, and the shortage if the write must wait.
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
                Err(UploadError::OverShare(bytes)) => Some(Shortage::Share(bytes)),
                Err(UploadError::Refused(WriteError::MemoryPinned)) => Some(Shortage::Pinned),
                Err(UploadError::Refused(WriteError::FlashBusy)) => Some(Shortage::Flash),
                Err(UploadError::Refused(error)) => {
                    self.discard(store, error, now);
                    None
                }
            };
            // An upload that still has some room fills that room before it waits.
            let has_room = self.upload().is_some_and(|it| it.room_bytes() > 0);
            if let Some(shortage) = shortage.filter(|_| !has_room) {
                self.running_since_ms = now.uptime_ms();
                return Err(shortage);
            }
        }
        Ok(self.upload())
    }

    /// Returns the store's memory for the value, or `None` if the write has been refused or its
    /// value has been copied out for an append or prepend.
    pub fn upload(&mut self) -> Option<&mut Upload> {
        match &mut self.value {
            UploadValue::InStore(upload) => Some(upload),
            UploadValue::Copied(_) | UploadValue::Refused(..) => None,
        }
    }

    /// Returns whether the write has been refused, so that its value is being discarded.
    pub(super) fn is_refused(&self) -> bool {
        matches!(self.value, UploadValue::Refused(..))
    }

    /// Ends the write without running it, and returns the bytes of the request that have been
    /// consumed. Another session can begin the write again from those bytes. The write must not
    /// have been refused.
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

    /// Consumes as much of `input` as belongs to the write, and runs the write once it is complete.
    /// Returns the number of bytes used and what to wait for, which is `None` once the write has
    /// been answered.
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

    /// Discards up to `len` bytes of a refused value, and returns how many were discarded.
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
