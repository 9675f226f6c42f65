//! Splits a command line into words, and parses decimal numbers.

use std::num::NonZeroU32;

use wide::u8x16;

use crate::store::MAX_KEY_BYTES;

/// The most digits that the fast paths read. Ten digits are enough for any flags, expiry or length,
/// and cannot overflow a `u64`.
const MAX_SHORT_DIGITS: usize = 10;
/// The length of three numbers of [`MAX_SHORT_DIGITS`] digits, each with a space before it.
const NUMBERS_BYTES: usize = 3 * (1 + MAX_SHORT_DIGITS);

/// Splits a line at runs of spaces.
#[derive(Clone, Copy, Debug)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let start = self.0.iter().position(|&byte| byte != b' ')?;
        let rest = &self.0[start..];
        let word;
        (word, self.0) = rest.split_at(word_len(rest));
        Some(word)
    }
}

impl<'a> Words<'a> {
    /// Takes the next word, and returns it if it is short enough for a key.
    #[inline]
    pub fn key(&mut self) -> Option<&'a [u8]> {
        self.next().filter(|key| key.len() <= MAX_KEY_BYTES)
    }

    /// Takes the next word, and returns its value if it is a number that fits `T`.
    #[inline(always)]
    pub fn unsigned<T: TryFrom<u64>>(&mut self) -> Option<T> {
        match self.short_number() {
            Some(number) => number.try_into().ok(),
            None => unsigned(self.next()?),
        }
    }

    /// Takes the next word, and returns its value if it is a number, which may be negative.
    #[inline(always)]
    pub fn signed(&mut self) -> Option<i64> {
        self.short_number()
            .map(|number| number as i64)
            .or_else(|| signed(self.next()?))
    }

    /// Takes the next word if it is up to ten digits after a single space, as numbers nearly always
    /// are.
    #[inline(always)]
    fn short_number(&mut self) -> Option<u64> {
        let (number, rest @ ([] | [b' ', ..])) = short_number(self.0)? else {
            return None;
        };
        self.0 = rest;
        Some(number)
    }

    /// Takes the next word as a meta flag, and returns its letter and its argument.
    #[inline(always)]
    pub fn flag(&mut self) -> Option<(u8, &'a [u8])> {
        // Flags are so short that a plain loop is faster than `word_len`.
        let mut rest = self.0;
        let letter = loop {
            let byte = *rest.split_off_first()?;
            if byte != b' ' {
                break byte;
            }
        };
        let token;
        (token, self.0) = rest.split_at(rest.iter().take_while(|&&byte| byte != b' ').count());
        Some((letter, token))
    }

    /// Removes `noreply` if it is the last word of the line, and returns whether it was.
    #[inline]
    pub fn take_noreply(&mut self) -> bool {
        if !matches!(self.0.last(), Some(b'y' | b' ')) {
            return false;
        }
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

/// Parses one space and up to ten digits at the start of `bytes`. Returns the number and the
/// remaining bytes.
#[inline(always)]
fn short_number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    match bytes {
        [b' ', rest @ ..] => short_digits(rest),
        _ => None,
    }
}

/// Parses up to ten digits at the start of `bytes`. Returns the number and the remaining bytes.
#[inline(always)]
pub fn short_digits(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let (number, len) = leading_digits(&bytes[..bytes.len().min(MAX_SHORT_DIGITS)])?;
    Some((number, bytes.get(len..)?))
}

/// Parses `N` numbers at the start of `bytes`, each with one space before it. Returns the numbers,
/// and how many bytes they take together.
#[inline(always)]
pub fn short_numbers<const N: usize>(bytes: &[u8]) -> Option<([u64; N], usize)> {
    // Reading from an array of fixed length avoids a test for the end of the input at each digit.
    let padded;
    let ahead: &[u8; NUMBERS_BYTES] = match bytes.first_chunk() {
        Some(ahead) => ahead,
        None => {
            padded = pad(bytes);
            &padded
        }
    };
    let (mut numbers, mut at) = ([0; N], 0);
    for number in &mut numbers {
        let [b' ', digits @ ..]: &[u8; 1 + MAX_SHORT_DIGITS] = ahead.get(at..)?.first_chunk()?
        else {
            return None;
        };
        let len;
        (*number, len) = leading_digits(digits)?;
        at += 1 + len;
    }
    Some((numbers, at))
}

#[inline(never)]
fn pad(bytes: &[u8]) -> [u8; NUMBERS_BYTES] {
    let mut padded = [0; NUMBERS_BYTES];
    padded[..bytes.len()].copy_from_slice(bytes);
    padded
}

/// Returns the number at the start of `bytes`, and how many digits it has.
#[inline(always)]
fn leading_digits(bytes: &[u8]) -> Option<(u64, usize)> {
    let digit = |byte: &u8| Some(u64::from(*byte).wrapping_sub(b'0'.into())).filter(|&it| it < 10);
    let (mut number, mut len) = (digit(bytes.first()?)?, 1);
    while let Some(digit) = bytes.get(len).and_then(digit) {
        (number, len) = (number * 10 + digit, len + 1);
    }
    Some((number, len))
}

/// Returns the bytes after a leading CRLF, or `None` if `bytes` does not start with CRLF.
#[inline(always)]
pub fn after_line_end(bytes: &[u8]) -> Option<&[u8]> {
    (bytes.split_first_chunk()).and_then(|(first, rest)| (first == b"\r\n").then_some(rest))
}

/// Returns the number of bytes before the first space or line feed, or the whole length if there is
/// neither.
///
/// Words are short, so this inlined search is faster than a call to a library's search.
#[inline(always)]
pub fn word_len(bytes: &[u8]) -> usize {
    if let Some(len) = bytes.first_chunk().and_then(|it| first_of(it, ends_in)) {
        return len;
    }
    let mut rest = bytes;
    while let Some((sixteen, after)) = rest.split_first_chunk() {
        if let ends @ 1.. = ends_in(sixteen) {
            return bytes.len() - rest.len() + ends.trailing_zeros() as usize;
        }
        rest = after;
    }
    let in_rest = match bytes.last_chunk() {
        Some(last) => ((ends_in(last) | 1 << 16) >> (16 - rest.len())).trailing_zeros() as usize,
        None => rest
            .iter()
            .take_while(|byte| !b" \n".contains(byte))
            .count(),
    };
    bytes.len() - rest.len() + in_rest
}

/// Returns the number of bytes before the first space or control character, or `None` if there is
/// neither.
#[inline(always)]
pub fn printable_len(bytes: &[u8; 32]) -> Option<usize> {
    first_of(bytes, |sixteen| {
        let sixteen = u8x16::from(*sixteen);
        (sixteen.min(u8x16::splat(b' ')).simd_eq(sixteen)).to_bitmask()
    })
}

/// Returns the index of the first byte that `bits` marks. `bits` returns a mask with one bit for
/// each of 16 bytes.
#[inline(always)]
fn first_of(bytes: &[u8; 32], bits: impl Fn(&[u8; 16]) -> u32) -> Option<usize> {
    let halves = bytes.as_chunks().0;
    let bits = NonZeroU32::new(bits(&halves[0]) | bits(&halves[1]) << 16)?;
    Some(bits.trailing_zeros() as usize)
}

/// Returns a mask with one bit for each byte, set if the byte is a space or a line feed.
#[inline(always)]
fn ends_in(sixteen: &[u8; 16]) -> u32 {
    let is = |byte| u8x16::from(*sixteen).simd_eq(u8x16::splat(byte));
    (is(b' ') | is(b'\n')).to_bitmask()
}

/// Parses a decimal number that fits `T`.
#[inline]
pub fn unsigned<T: TryFrom<u64>>(word: &[u8]) -> Option<T> {
    let number = word.iter().try_fold(0_u64, |number, byte| {
        let digit = byte.is_ascii_digit().then(|| u64::from(byte - b'0'))?;
        number.checked_mul(10)?.checked_add(digit)
    });
    number.filter(|_| !word.is_empty())?.try_into().ok()
}

/// Parses a decimal number, which may be negative.
#[inline]
pub fn signed(word: &[u8]) -> Option<i64> {
    match word.strip_prefix(b"-") {
        Some(digits) => unsigned::<i64>(digits).map(|number| -number),
        None => unsigned(word),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_ends_at_the_first_space_or_line_feed_wherever_it_starts() {
        for len in 0..70 {
            for (from, end) in (0..=len).flat_map(|from| (from..=len).map(move |end| (from, end))) {
                let byte = |at| match at {
                    _ if (from..end).contains(&at) => b'k',
                    _ => [b' ', b'\n'][at % 2],
                };
                let bytes: Vec<u8> = (0..len).map(byte).collect();
                assert_eq!(word_len(&bytes[from..]), end - from);
            }
        }
    }
}
