//! Test values that can be verified without a record of what was written.
//!
//! A value consists of one or more *pieces*, and the bytes of a piece are computed from the key, an
//! id and a length. So a torn value, or the value of another key, fails the check.

use std::hash::{DefaultHasher, Hash, Hasher};

/// The size of a piece's header, which holds its id and its length.
const HEADER_BYTES: usize = 16;
const COMPRESSIBLE: u64 = 1 << 63;

/// Returns a piece of `len` bytes. A piece has at least 24 bytes, so that some of them depend on
/// the key.
pub fn piece(key: &str, id: u64, len: usize) -> Vec<u8> {
    let mut piece = vec![0; len.max(HEADER_BYTES + 8)];
    let header = [id, piece.len() as u64].map(u64::to_le_bytes);
    piece[..HEADER_BYTES].copy_from_slice(header.as_flattened());
    let mut hasher = DefaultHasher::new();
    (key, header).hash(&mut hasher);
    fastrand::Rng::with_seed(hasher.finish()).fill(&mut piece[HEADER_BYTES..]);
    piece
}

/// Works like [`piece`], but draws the bytes from 16 letters, so that `--compress` halves the
/// piece. The id in the header has its top bit set.
pub fn compressible_piece(key: &str, id: u64, len: usize) -> Vec<u8> {
    let mut piece = piece(key, id | COMPRESSIBLE, len);
    (piece[HEADER_BYTES..].iter_mut()).for_each(|byte| *byte = b'a' + *byte % 16);
    piece
}

/// Returns the ids of the pieces of `value`, or `None` if `value` does not consist of valid pieces
/// for `key`.
pub fn ids(key: &str, mut value: &[u8]) -> Option<Vec<u64>> {
    let mut ids = Vec::new();
    while ids.is_empty() || !value.is_empty() {
        let (id, rest) = value.split_first_chunk()?;
        let (id, len) = (
            u64::from_le_bytes(*id),
            u64::from_le_bytes(*rest.first_chunk()?),
        );
        let found;
        (found, value) = value.split_at_checked(len as usize)?;
        let make = if id & COMPRESSIBLE == 0 {
            piece
        } else {
            compressible_piece
        };
        if found != make(key, id, found.len()) {
            return None;
        }
        ids.push(id & !COMPRESSIBLE);
    }
    Some(ids)
}
