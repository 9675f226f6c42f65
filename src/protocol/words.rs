//! The words of a command line, and numbers in decimal.

use wide::u8x16;

use crate::store::MAX_KEY_BYTES;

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
        (word, self.0) = rest.split_at(word_end(rest, 0));
        Some(word)
    }
}

impl<'a> Words<'a> {
    #[inline]
    pub fn key(&mut self) -> Option<&'a [u8]> {
        self.next().filter(|key| key.len() <= MAX_KEY_BYTES)
    }

    #[inline(always)]
    pub fn unsigned<T: TryFrom<u64>>(&mut self) -> Option<T> {
        match self.short_number() {
            Some(number) => number.try_into().ok(),
            None => unsigned(self.next()?),
        }
    }

    #[inline(always)]
    pub fn signed(&mut self) -> Option<i64> {
        self.short_number()
            .map(|number| number as i64)
            .or_else(|| signed(self.next()?))
    }

    /// Takes the next word if it is, as nearly always, one space and then a few digits.
    #[inline(always)]
    fn short_number(&mut self) -> Option<u64> {
        const MAX_DIGITS: usize = 10;
        let digits = self.0.strip_prefix(b" ")?;
        let (mut number, mut len) = (0, 0);
        while len < MAX_DIGITS
            && let Some(digit @ b'0'..=b'9') = digits.get(len)
        {
            (number, len) = (number * 10 + u64::from(digit - b'0'), len + 1);
        }
        let (1.., rest @ ([] | [b' ', ..])) = (len, &digits[len..]) else {
            return None;
        };
        self.0 = rest;
        Some(number)
    }

    /// The first byte of the next word, and the rest of it.
    #[inline(always)]
    pub fn flag(&mut self) -> Option<(u8, &'a [u8])> {
        if let [b' ', letter, rest @ ..] = self.0
            && *letter != b' '
            && matches!(rest, [] | [b' ', ..])
        {
            self.0 = rest;
            return Some((*letter, b""));
        }
        self.next()?
            .split_first()
            .map(|(&letter, token)| (letter, token))
    }

    /// Takes a last word of `noreply` off the line, and says whether there was one.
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

/// Where the first space or line feed from `from` on is, or else the length of `bytes`.
///
/// Words are short, so this beats a search that has to be called.
#[inline(always)]
pub fn word_end(bytes: &[u8], from: usize) -> usize {
    let ends_in = |sixteen: &[u8; 16]| {
        let is = |byte| u8x16::from(*sixteen).simd_eq(u8x16::splat(byte));
        (is(b' ') | is(b'\n')).to_bitmask()
    };
    let mut rest = &bytes[from..];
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

/// Appends `before` and then `number` in decimal.
#[inline(always)]
pub fn push_number<const N: usize>(out: &mut Vec<u8>, before: &[u8; N], number: impl Into<u64>) {
    const EIGHT_DIGITS: u64 = 100_000_000;
    let number = number.into();
    if let Some(&digits) = SMALL_NUMBERS.get(number as usize) {
        push_digits(out, before, digits, digits[3].into());
    } else if number < EIGHT_DIGITS {
        push_significant_digits(out, before, number);
    } else if number < EIGHT_DIGITS * EIGHT_DIGITS {
        push_significant_digits(out, before, number / EIGHT_DIGITS);
        out.extend_from_slice(&(eight_digits(number % EIGHT_DIGITS) | ZEROS).to_le_bytes());
    } else {
        out.extend_from_slice(before);
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }
}

const ZEROS: u64 = u64::from_ne_bytes([b'0'; 8]);

/// Up to three digits, and how many they are. Most numbers are the lengths of small values.
static SMALL_NUMBERS: [[u8; 4]; 1000] = {
    let (mut table, mut number) = ([[0; 4]; 1000], 0);
    while number < table.len() {
        let len = 1 + (number >= 10) as u64 + (number >= 100) as u64;
        let digits = (eight_digits(number as u64) | ZEROS) >> (8 * (8 - len));
        table[number] = ((digits | len << 24) as u32).to_le_bytes();
        number += 1;
    }
    table
};

/// The digits of a number below 10^8 as the bytes 0 to 9, the first in the lowest byte. Each step
/// halves every group of digits at once, and divides by multiplying.
#[inline(always)]
const fn eight_digits(number: u64) -> u64 {
    let fours = (number / 10_000) | ((number % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let twos = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((twos * 103) >> 10) & 0x000f_000f_000f_000f;
    tens | ((twos - tens * 10) << 8)
}

/// The number must not be 0.
#[inline(always)]
fn push_significant_digits<const N: usize>(out: &mut Vec<u8>, before: &[u8; N], number: u64) {
    let digits = eight_digits(number);
    let zeros = digits.trailing_zeros() as usize / 8;
    let digits = ((digits | ZEROS) >> (8 * zeros)).to_le_bytes();
    push_digits(out, before, digits, 8 - zeros);
}

/// Writes all of `digits` and keeps `len` of them, since a copy of a fixed length needs no call.
#[inline(always)]
fn push_digits<const N: usize, const M: usize>(
    out: &mut Vec<u8>,
    before: &[u8; N],
    digits: [u8; M],
    len: usize,
) {
    let end = out.len() + N + len;
    out.reserve(N + M);
    out.extend_from_slice(before);
    out.extend_from_slice(&digits);
    out.truncate(end);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_of_every_length_are_written_in_decimal() {
        let powers = (0..20).map(|exponent| 10_u64.pow(exponent));
        let edges = powers.flat_map(|power| [power - 1, power, power + 1]);
        let random = (0..100_000).map(|_| fastrand::u64(..) >> fastrand::u32(..64));
        for number in (0..20_000).chain(edges).chain(random).chain([u64::MAX]) {
            let mut out = b"a".to_vec();
            push_number(&mut out, b" b", number);
            assert_eq!(out, format!("a b{number}").as_bytes());
        }
    }

    #[test]
    fn a_word_ends_at_the_first_space_or_line_feed_wherever_it_starts() {
        for len in 0..50 {
            for (from, end) in (0..=len).flat_map(|from| (from..=len).map(move |end| (from, end))) {
                let byte = |at| match at {
                    _ if (from..end).contains(&at) => b'k',
                    _ => [b' ', b'\n'][at % 2],
                };
                let bytes: Vec<u8> = (0..len).map(byte).collect();
                assert_eq!(word_end(&bytes, from), end);
            }
        }
    }
}
