//! Appending many small pieces to a buffer for the price of one reservation.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;

/// Room at the end of a `Vec`. What is pushed joins the `Vec` at [`Self::finish`].
///
/// Each push to a `Vec` itself must be ready to grow it, which for a reply of a few words costs
/// more than the copying. A push beyond the room that was asked for is a panic.
pub struct Appender<'a> {
    vec: &'a mut Vec<u8>,
    /// The `Vec`'s end. `room` bytes from here are its own, and `len` of those are written.
    start: *mut u8,
    room: usize,
    len: usize,
}

impl<'a> Appender<'a> {
    /// Reserves `room` bytes at the end of `vec`.
    #[inline(always)]
    pub fn new(vec: &'a mut Vec<u8>, room: usize) -> Self {
        vec.reserve(room);
        let start = vec.spare_capacity_mut().as_mut_ptr().cast();
        Self {
            vec,
            start,
            room,
            len: 0,
        }
    }

    /// The next `len` bytes, for writing. The compiler can mostly tell that they are there.
    #[inline(always)]
    pub fn room(&mut self, len: usize) -> &mut [MaybeUninit<u8>] {
        assert!(len <= self.room - self.len, "a reply outgrew its room");
        // SAFETY: they are within the spare capacity of the `Vec`, which is borrowed.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(self.len).cast(), len) }
    }

    /// # Safety
    ///
    /// So many bytes must have been written at the start of [`Self::room`].
    #[inline(always)]
    pub unsafe fn advance(&mut self, len: usize) {
        self.len += len;
    }

    /// Adds bytes within the reserved room.
    #[inline(always)]
    pub fn push(&mut self, bytes: &[u8]) {
        self.push_part(bytes, bytes.len());
    }

    /// Writes all of `bytes` and keeps `len` of them, since a copy of a fixed length needs no call.
    #[inline(always)]
    pub fn push_part(&mut self, bytes: &[u8], len: usize) {
        let room = self.room(bytes.len()).as_mut_ptr().cast::<u8>();
        // SAFETY: the room is as long as `bytes`, and no more than that is kept.
        unsafe {
            room.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            self.advance(len.min(bytes.len()));
        }
    }

    /// Adds the spelling of each of the bytes. A spelling has up to three bytes, and then their number.
    /// This needs room for three bytes each, and one more.
    #[inline(always)]
    pub fn push_spelled(&mut self, bytes: &[u8], spellings: &[[u8; 4]; 256]) {
        let (room, mut len) = (self.room(3 * bytes.len() + 1).as_mut_ptr(), 0);
        for spelling in bytes.iter().map(|&byte| &spellings[usize::from(byte)]) {
            // SAFETY: each earlier byte has added at most 3 to `len`, so these 4 bytes are within the room.
            unsafe { room.add(len).cast::<[u8; 4]>().write(*spelling) };
            len += usize::from(spelling[3] & 3);
        }
        // SAFETY: each step has kept fewer bytes than it has written.
        unsafe { self.advance(len) };
    }

    /// Returns the `Vec`.
    #[inline(always)]
    pub fn finish(self) -> &'a mut Vec<u8> {
        // SAFETY: so many bytes after its end are written.
        unsafe { self.vec.set_len(self.vec.len() + self.len) };
        self.vec
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_is_kept_and_finished_joins_the_buffer() {
        let mut vec = b"a".to_vec();
        Appender::new(&mut vec, 4).push(b"lost");
        let mut appender = Appender::new(&mut vec, 5);
        appender.push_part(b"bxxx", 1);
        appender.push_part(b"cd", 9);
        assert_eq!(appender.finish(), b"abcd");
    }

    #[test]
    #[should_panic = "outgrew its room"]
    fn a_push_beyond_the_room_is_refused() {
        Appender::new(&mut Vec::new(), 8).push(&[0; 9]);
    }
}
