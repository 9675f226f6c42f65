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
        (word, self.0) = rest.split_at(word_len(rest));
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

/// The number of bytes before the first space or line feed, or all of them.
///
/// Words are short, so this beats a search that has to be called.
#[inline(always)]
pub fn word_len(bytes: &[u8]) -> usize {
    let (whole, tail) = bytes.as_chunks();
    for (number, &sixteen) in whole.iter().enumerate() {
        let is = |byte| u8x16::from(sixteen).simd_eq(u8x16::splat(byte));
        let ends = (is(b' ') | is(b'\n')).to_bitmask();
        if ends != 0 {
            return number * 16 + ends.trailing_zeros() as usize;
        }
    }
    let in_tail = tail
        .iter()
        .take_while(|&&byte| byte != b' ' && byte != b'\n');
    whole.len() * 16 + in_tail.count()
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

#[inline(always)]
pub fn push_number(out: &mut Vec<u8>, number: impl Into<u64>) {
    // Most numbers are lengths of small values, for which a call to copy the digits costs most.
    let digit = |number: u64| b'0' + (number % 10) as u8;
    match number.into() {
        number @ 0..10 => out.push(digit(number)),
        number @ 10..100 => out.extend_from_slice(&[digit(number / 10), digit(number)]),
        number @ 100..1000 => {
            out.extend_from_slice(&[digit(number / 100), digit(number / 10), digit(number)])
        }
        number => out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
    }
}
