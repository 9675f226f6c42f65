//! The words of a command line, and numbers in decimal.

use crate::store::MAX_KEY_BYTES;

/// Splits a line at runs of spaces.
#[derive(Clone, Copy, Debug)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let start = self.0.iter().position(|&byte| byte != b' ')?;
        let rest = &self.0[start..];
        let word;
        (word, self.0) = rest.split_at(word_len(rest));
        Some(word)
    }
}

impl<'a> Words<'a> {
    #[inline]
    pub fn key(&mut self) -> Option<&'a [u8]> {
        self.next().filter(|key| key.len() <= MAX_KEY_BYTES)
    }

    #[inline]
    pub fn unsigned<T: TryFrom<u64>>(&mut self) -> Option<T> {
        unsigned(self.next()?)
    }

    /// Takes a last word of `noreply` off the line, and says whether there was one.
    #[inline]
    pub fn take_noreply(&mut self) -> bool {
        let spaces = self
            .0
            .iter()
            .rev()
            .take_while(|&&byte| byte == b' ')
            .count();
        let rest = self.0[..self.0.len() - spaces].strip_suffix(b" noreply");
        rest.map(|rest| self.0 = rest).is_some()
    }
}

/// The number of bytes before the first space or line feed, or all of them.
///
/// Words are short, so eight bytes at a time without a call beats a vectorised search.
#[inline]
pub fn word_len(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let (whole, tail) = bytes.as_chunks();
    for (number, &eight) in whole.iter().enumerate() {
        // Sets the top bit of the first byte that matches, and perhaps of later ones.
        let matches = |byte: u8| {
            let difference = u64::from_le_bytes(eight) ^ (ONES * u64::from(byte));
            difference.wrapping_sub(ONES) & !difference
        };
        let ends = (matches(b' ') | matches(b'\n')) & (ONES << 7);
        if ends != 0 {
            return number * 8 + ends.trailing_zeros() as usize / 8;
        }
    }
    let in_tail = tail
        .iter()
        .take_while(|&&byte| byte != b' ' && byte != b'\n');
    whole.len() * 8 + in_tail.count()
}

#[inline]
pub fn unsigned<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    let number = word.iter().try_fold(0_u64, |number, byte| {
        let digit = byte.is_ascii_digit().then(|| u64::from(byte - b'0'))?;
        number.checked_mul(10)?.checked_add(digit)
    });
    number.filter(|_| !word.is_empty())?.try_into().ok()
}

#[inline]
pub fn signed(word: &[u8]) -> Option<i64> {
    match word.strip_prefix(b"-") {
        Some(digits) => unsigned::<i64>(digits).map(|number| -number),
        None => unsigned(word),
    }
}

#[inline]
pub fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}
