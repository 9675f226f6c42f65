//! Appends many small pieces to a `Vec` after reserving room for all of them once.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;

/// Reserved room at the end of a `Vec`. Pushed bytes become part of the `Vec` at [`Self::finish`].
///
/// A push to the `Vec` itself must be ready to grow the `Vec`, which for a reply of a few words
/// costs more than the copying. A push beyond the reserved room panics.
pub struct Appender<'a> {
    vec: &'a mut Vec<u8>,
    /// The start of the `Vec`'s spare capacity. `room` bytes from here are reserved, and the first
    /// `len` of them have been written.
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

    /// Returns the next `len` bytes of the room, for writing. The compiler can usually prove that
    /// they fit, and then drops the check.
    #[inline(always)]
    pub fn room(&mut self, len: usize) -> &mut [MaybeUninit<u8>] {
        assert!(len <= self.room - self.len, "a reply outgrew its room");
        // SAFETY: the assertion keeps these bytes within the spare capacity of the `Vec`, which
        // `self` borrows.
        unsafe { std::slice::from_raw_parts_mut(self.start.add(self.len).cast(), len) }
    }

    /// Counts `len` more bytes as pushed.
    ///
    /// # Safety
    ///
    /// `len` bytes must have been written at the start of [`Self::room`].
    #[inline(always)]
    pub unsafe fn advance(&mut self, len: usize) {
        self.len += len;
    }

    /// Adds bytes within the reserved room.
    #[inline(always)]
    pub fn push(&mut self, bytes: &[u8]) {
        self.push_part(bytes, bytes.len());
    }

    /// Writes all of `bytes`, but keeps only the first `len`. A caller can thus copy a fixed number
    /// of bytes, which needs no call of `memcpy`.
    #[inline(always)]
    pub fn push_part(&mut self, bytes: &[u8], len: usize) {
        let room = self.room(bytes.len()).as_mut_ptr().cast::<u8>();
        // SAFETY: the room is as long as `bytes`, and no more bytes are kept than are written.
        unsafe {
            room.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            self.advance(len.min(bytes.len()));
        }
    }

    /// Appends `spellings[byte]` for each of the `bytes`. An entry holds up to three bytes of text,
    /// and the length of that text in its fourth byte. The call needs room for three bytes for each
    /// input byte, plus one.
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

    /// Adds the pushed bytes to the `Vec`, and returns the `Vec`.
    #[inline(always)]
    pub fn finish(self) -> &'a mut Vec<u8> {
        // SAFETY: the `self.len` bytes after the end of the `Vec` have been written.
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
