//! Writes numbers in decimal. The numbers that are usual in replies need no loop and no library
//! call.

use crate::append::Appender;

/// The most bytes that a `u64` takes in decimal.
pub const MAX_NUMBER_BYTES: usize = 20;

/// Appends `before` and then `number` in decimal.
#[inline(always)]
pub fn push_number(out: &mut Appender, before: &[u8], number: impl Into<u64>) {
    const EIGHT_DIGITS: u64 = 100_000_000;
    let number = number.into();
    out.push(before);
    if let Some(digits) = SMALL_NUMBERS.get(number as usize) {
        out.push_part(digits, usize::from(digits[3] & 3));
    } else if number < EIGHT_DIGITS {
        push_significant_digits(out, number);
    } else if number < EIGHT_DIGITS * EIGHT_DIGITS {
        push_significant_digits(out, number / EIGHT_DIGITS);
        out.push(&(eight_digits(number % EIGHT_DIGITS) | ZEROS).to_le_bytes());
    } else {
        out.push(itoa::Buffer::new().format(number).as_bytes());
    }
}

const ZEROS: u64 = u64::from_ne_bytes([b'0'; 8]);

/// The decimal form of each number below 1000: up to three digits, and their count in the fourth
/// byte. Most numbers in replies are the lengths of small values.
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

/// Returns the eight digits of a number below 10^8, as bytes from 0 to 9, with the first digit in
/// the lowest byte. Each step splits every group of digits in two at once, and divides by
/// multiplying.
#[inline(always)]
const fn eight_digits(number: u64) -> u64 {
    let fours = (number / 10_000) | ((number % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let twos = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((twos * 103) >> 10) & 0x000f_000f_000f_000f;
    tens | ((twos - tens * 10) << 8)
}

/// Appends a number below 10^8 without its leading zeros. The number must not be 0.
#[inline(always)]
fn push_significant_digits(out: &mut Appender, number: u64) {
    let (digits, len) = significant_digits(number);
    out.push_part(&digits.to_le_bytes(), len);
}

/// Returns the number's ASCII digits without leading zeros, and their count.
///
/// If this were inlined, the compiler would compute it ahead of the loop over an `mg`'s flags,
/// where the result is seldom needed.
#[inline(never)]
fn significant_digits(number: u64) -> (u64, usize) {
    let digits = eight_digits(number);
    let zeros = digits.trailing_zeros() as usize / 8;
    ((digits | ZEROS) >> (8 * zeros), 8 - zeros)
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
            let mut appender = Appender::new(&mut out, 2 + MAX_NUMBER_BYTES);
            push_number(&mut appender, b" b", number);
            appender.finish();
            assert_eq!(out, format!("a b{number}").as_bytes());
        }
    }
}
