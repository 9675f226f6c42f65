//! A dictionary, prepared for expanding and for compressing.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use zstd_safe::{CDict, DDict};

use super::codec::{Compressor, Damaged};
use super::contexts;
use super::grams::GramSet;

/// The largest dictionary that is trained, or accepted from a file or another server.
pub const MAX_DICTIONARY_BYTES: usize = 128 << 10;
/// zstd's compression level. Level 4 saves 5% more on JSON, but takes twice as long.
pub const LEVEL: i32 = 3;
/// A gram that occurs at least this often in a dictionary counts as structure, such as a field's
/// name, rather than as data.
const MIN_COMMON_COUNT: u8 = 4;

/// Identifies a dictionary in files and streams. IDs are random, so that dictionaries from
/// different servers and runs can be in one store without a clash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryId(pub u64);

/// A zstd dictionary, with the tables that are needed to expand its blocks.
pub struct Dictionary {
    id: DictionaryId,
    bytes: Box<[u8]>,
    tables: DDict<'static>,
}

impl Dictionary {
    /// Loads a newly trained dictionary, and gives it a random ID.
    pub(super) fn with_new_id(bytes: &[u8]) -> Result<Arc<Self>, Damaged> {
        Self::new(DictionaryId(RandomState::new().hash_one(())), bytes)
    }

    /// Loads a dictionary. Fails unless `bytes` are a dictionary in zstd's format, of at most
    /// `MAX_DICTIONARY_BYTES`.
    pub fn new(id: DictionaryId, bytes: &[u8]) -> Result<Arc<Self>, Damaged> {
        // Check the format first, since zstd accepts any bytes that lack its magic number as a
        // dictionary without tables.
        let is_formatted = zstd_safe::get_dict_id_from_dict(bytes).is_some();
        let tables = (is_formatted && bytes.len() <= MAX_DICTIONARY_BYTES)
            .then(|| DDict::try_create(bytes))
            .flatten();
        Ok(Arc::new(Self {
            id,
            bytes: bytes.into(),
            tables: tables.ok_or(Damaged)?,
        }))
    }

    /// Returns the ID that names the dictionary in files and streams.
    pub fn id(&self) -> DictionaryId {
        self.id
    }

    /// Returns the dictionary in zstd's format.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn tables(&self) -> &DDict<'static> {
        &self.tables
    }

    /// Returns the memory that the dictionary takes.
    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.tables.sizeof()
    }

    /// Expands a block that is not in any store, and returns the plain value.
    pub fn expand(&self, block: &[u8], plain_len: usize) -> Result<Vec<u8>, Damaged> {
        contexts::with_reading(|reading| {
            (reading.expander.begin(plain_len, block.len())).extend_from_slice(block);
            reading.expander.finish(&self.tables).map(Vec::from)
        })
    }
}

/// The tables for compressing with a dictionary. An encoder is several times as large as its
/// dictionary, so only the current dictionaries have encoders.
pub struct Encoder {
    dictionary: Arc<Dictionary>,
    tables: CDict<'static>,
    common_grams: GramSet,
}

impl Encoder {
    /// Builds an encoder, which takes about a millisecond. Fails if zstd cannot compress with the
    /// dictionary.
    pub fn new(dictionary: Arc<Dictionary>) -> Result<Arc<Self>, Damaged> {
        Ok(Arc::new(Self {
            tables: CDict::try_create(&dictionary.bytes, LEVEL).ok_or(Damaged)?,
            common_grams: GramSet::common_in([dictionary.bytes()], MIN_COMMON_COUNT),
            dictionary,
        }))
    }

    /// Returns the dictionary that is needed to expand the encoder's blocks.
    pub fn dictionary(&self) -> &Arc<Dictionary> {
        &self.dictionary
    }

    /// Returns the grams by which a value is matched with this dictionary.
    pub(super) fn common_grams(&self) -> &GramSet {
        &self.common_grams
    }

    /// Compresses the value into a block. Returns `None` if the value does not shrink enough.
    pub(super) fn compress<'a>(
        &self,
        compressor: &'a mut Compressor,
        value: &[u8],
    ) -> Option<&'a [u8]> {
        compressor.compress(&self.tables, value)
    }

    /// Returns the memory that the encoder takes, not counting its dictionary.
    pub fn memory_bytes(&self) -> usize {
        self.tables.sizeof() + GramSet::MEMORY_BYTES
    }
}
