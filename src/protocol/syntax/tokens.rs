//! The meta flags that add a token to the reply, kept in the order in which the client gave them.

/// What a meta flag asks to have in the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReturnFlag {
    Cas = 1,
    ClientFlags,
    Key,
    Opaque,
    Size,
    SecondsLeft,
    Fetched,
    IdleSeconds,
    /// The `T` flag. Like `N`, it adds no token, but changes what a later `t` reports.
    Touch,
    /// The `N` flag.
    Vivify,
}

const LETTERS: [(u8, ReturnFlag); 10] = [
    (b'c', ReturnFlag::Cas),
    (b'f', ReturnFlag::ClientFlags),
    (b'k', ReturnFlag::Key),
    (b'O', ReturnFlag::Opaque),
    (b's', ReturnFlag::Size),
    (b't', ReturnFlag::SecondsLeft),
    (b'h', ReturnFlag::Fetched),
    (b'l', ReturnFlag::IdleSeconds),
    (b'T', ReturnFlag::Touch),
    (b'N', ReturnFlag::Vivify),
];

/// For each letter, the number of its [`ReturnFlag`], or 0 if the letter has none.
static BY_LETTER: [u8; 256] = {
    let (mut table, mut place) = ([0; 256], 0);
    while place < LETTERS.len() {
        let (letter, token) = LETTERS[place];
        assert!(token as usize == place + 1);
        table[letter as usize] = token as u8;
        place += 1;
    }
    table
};

/// A list of [`ReturnFlag`]s, packed at four bits each, with the last in the highest bits. No flag
/// may come twice, so every list fits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tokens(u64);

impl Tokens {
    /// Appends the token of the flag `letter`, if that flag has one.
    #[inline(always)]
    pub fn push(&mut self, letter: u8) {
        if let number @ 1.. = BY_LETTER[usize::from(letter)] {
            self.0 = self.0 >> 4 | u64::from(number) << 60;
        }
    }

    /// Packs the same tokens into 32 bits. Every token must be one of the first six variants of
    /// [`ReturnFlag`].
    #[inline(always)]
    pub fn shorten(self) -> ShortTokens {
        ShortTokens(self.0.unbounded_shr(self.0.trailing_zeros() & !3) as u32)
    }
}

/// The tokens of a plain read or set, which are among the first six variants of [`ReturnFlag`].
/// They are packed at four bits each, with the first in the lowest bits.
#[derive(Clone, Copy, Debug)]
pub struct ShortTokens(u32);

impl ShortTokens {
    /// Returns whether the reply has no token.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Removes the first token if it is `token`, and returns whether it was.
    #[inline(always)]
    pub fn take_first_if(&mut self, token: ReturnFlag) -> bool {
        let is_first = self.0 & 15 == token as u32;
        if is_first {
            self.0 >>= 4;
        }
        is_first
    }
}

impl From<ShortTokens> for Tokens {
    #[inline(always)]
    fn from(tokens: ShortTokens) -> Self {
        Self(tokens.0.into())
    }
}

impl Iterator for ShortTokens {
    type Item = ReturnFlag;

    #[inline(always)]
    fn next(&mut self) -> Option<ReturnFlag> {
        let number = self.0 & 15;
        self.0 >>= 4;
        // This match and the caller's own match compile to a single jump, which a table lookup
        // would prevent.
        Some(match number {
            1 => ReturnFlag::Cas,
            2 => ReturnFlag::ClientFlags,
            3 => ReturnFlag::Key,
            4 => ReturnFlag::Opaque,
            5 => ReturnFlag::Size,
            6 => ReturnFlag::SecondsLeft,
            _ => return None,
        })
    }
}

impl Iterator for Tokens {
    type Item = ReturnFlag;

    #[inline(always)]
    fn next(&mut self) -> Option<ReturnFlag> {
        let rest = self.0.checked_shr(self.0.trailing_zeros() & !3)?;
        self.0 = rest >> 4;
        Some(LETTERS.get((rest as usize & 15) - 1)?.1)
    }
}
