//! A dictionary, prepared for expanding and for compressing.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use zstd_safe::{CDict, DDict};

use super::codec::{Compressor, Damaged};
use super::contexts;
use super::grams::GramSet;

/// No dictionary is trained larger, and a larger one is refused.
pub const MAX_DICTIONARY_BYTES: usize = 128 << 10;
/// Level 4 saves 5% more on JSON, and takes twice as long.
pub const LEVEL: i32 = 3;
/// A gram that a dictionary has so often is taken for structure, such as a field's name, and not for data.
const MIN_COMMON_COUNT: u8 = 4;

/// Names a dictionary in files and streams. It is drawn at random, so that dictionaries from different
/// servers and runs can meet in one store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryId(pub u64);

/// What a block needs in order to be expanded.
pub struct Dictionary {
    id: DictionaryId,
    bytes: Box<[u8]>,
    tables: DDict<'static>,
}

impl Dictionary {
    /// A dictionary that has just been trained.
    pub(super) fn with_new_id(bytes: &[u8]) -> Result<Arc<Self>, Damaged> {
        Self::new(DictionaryId(RandomState::new().hash_one(())), bytes)
    }

    /// Fails unless the bytes are a dictionary in zstd's format.
    pub fn new(id: DictionaryId, bytes: &[u8]) -> Result<Arc<Self>, Damaged> {
        // zstd would take any bytes that lack its magic number for a dictionary without tables.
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

    /// The dictionary's name in files and streams.
    pub fn id(&self) -> DictionaryId {
        self.id
    }

    /// The dictionary in zstd's format.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn tables(&self) -> &DDict<'static> {
        &self.tables
    }

    /// The memory that the dictionary takes.
    pub fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.tables.sizeof()
    }

    /// The plain value of a block that is in no store.
    pub fn expand(&self, block: &[u8], plain_len: usize) -> Result<Vec<u8>, Damaged> {
        contexts::with_reading(|reading| {
            (reading.expander.begin(plain_len, block.len())).extend_from_slice(block);
            reading.expander.finish(&self.tables).map(Vec::from)
        })
    }
}

/// What compressing with a dictionary needs. It is several times as large as the dictionary, so only the
/// current dictionaries have one.
pub struct Encoder {
    dictionary: Arc<Dictionary>,
    tables: CDict<'static>,
    common_grams: GramSet,
}

impl Encoder {
    /// Takes about a millisecond. It fails if zstd cannot compress with the dictionary.
    pub fn new(dictionary: Arc<Dictionary>) -> Result<Arc<Self>, Damaged> {
        Ok(Arc::new(Self {
            tables: CDict::try_create(&dictionary.bytes, LEVEL).ok_or(Damaged)?,
            common_grams: GramSet::common_in([dictionary.bytes()], MIN_COMMON_COUNT),
            dictionary,
        }))
    }

    /// The dictionary that the encoder's blocks need.
    pub fn dictionary(&self) -> &Arc<Dictionary> {
        &self.dictionary
    }

    /// The grams by which a value is matched with this dictionary.
    pub(super) fn common_grams(&self) -> &GramSet {
        &self.common_grams
    }

    /// The block for the value, or `None` if the value does not shrink enough.
    pub(super) fn compress<'a>(
        &self,
        compressor: &'a mut Compressor,
        value: &[u8],
    ) -> Option<&'a [u8]> {
        compressor.compress(&self.tables, value)
    }

    /// The memory that the encoder takes beside that of its dictionary.
    pub fn memory_bytes(&self) -> usize {
        self.tables.sizeof() + GramSet::MEMORY_BYTES
    }
}
