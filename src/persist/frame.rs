//! The envelope of a stream: a preamble with the version, and then frames of whole records.
//!
//! A frame's header has a checksum of its own. That is how a damaged length is told from a frame
//! that was cut short.

use std::io::{self, Read};
use std::{error, fmt};

use super::record::{Record, Records};

const MAGIC: &[u8; 8] = b"RINGCACH";
/// The length of what a file or a stream opens with.
pub const PREAMBLE_BYTES: usize = 12;
/// The length of a frame's header.
pub const HEADER_BYTES: usize = 12;
/// A frame takes no more records once it is this long, and so fits in the CPU's cache.
pub const FULL_BYTES: usize = 256 << 10;

/// Says which records a stream may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FormatVersion {
    One = 1,
    /// It adds extensions, and what a primary says of the size and the state of its copy.
    Two = 2,
    /// It adds stubs, which only the snapshot of a store with a flash tier has.
    Three = 3,
    /// It adds dictionaries and compressed values, which only a store with `--compress` makes.
    Four = 4,
}

impl FormatVersion {
    /// The newest that is read.
    pub const NEWEST: Self = Self::Four;

    /// The version in which journals and replicas get the changes of a store with or without compression.
    pub fn of_changes(has_compression: bool) -> Self {
        if has_compression {
            Self::Four
        } else {
            Self::Two
        }
    }

    /// The newest for changes that a reader of versions up to `number` knows.
    pub fn up_to(number: u64) -> Self {
        match number {
            ..2 => Self::One,
            2..4 => Self::Two,
            4.. => Self::Four,
        }
    }
}

/// The bytes that open a stream.
pub fn preamble(version: FormatVersion) -> Vec<u8> {
    [&MAGIC[..], &(version as u32).to_le_bytes()].concat()
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*bytes[at..].first_chunk().expect("within the header"))
}

/// The length of the frame that has this header, with the header.
pub fn frame_bytes(header: &[u8]) -> usize {
    HEADER_BYTES + word(header, 0) as usize
}

/// Whether a header matches its own checksum.
pub fn is_header_sound(header: &[u8]) -> bool {
    crc32fast::hash(&header[..8]) == word(header, 8)
}

/// Frames in the making.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    /// Where the last frame starts.
    open_at: usize,
    /// Where the *local* frames start, which are for the journal and not for replicas.
    local_at: Vec<usize>,
}

impl Frames {
    /// The buffer to append one record to.
    #[inline]
    pub fn next_record(&mut self) -> &mut Vec<u8> {
        self.open(false)
    }

    /// The same for a record that [`Self::for_replicas`] leaves out.
    pub fn next_local_record(&mut self) -> &mut Vec<u8> {
        self.open(true)
    }

    #[inline]
    fn open(&mut self, is_local: bool) -> &mut Vec<u8> {
        if self.bytes.is_empty()
            || self.bytes.len() - self.open_at >= FULL_BYTES
            || is_local != (self.local_at.last() == Some(&self.open_at))
        {
            self.close();
            self.open_at = self.bytes.len();
            self.local_at.extend(is_local.then_some(self.open_at));
            self.bytes.extend([0; HEADER_BYTES]);
        }
        &mut self.bytes
    }

    fn close(&mut self) {
        if let Some((header, records)) =
            self.bytes[self.open_at..].split_at_mut_checked(HEADER_BYTES)
        {
            header[..4].copy_from_slice(&(records.len() as u32).to_le_bytes());
        }
    }

    /// Adds the records of `other`. Short frames are joined, so the result is no longer than the two.
    pub fn append(&mut self, other: &mut Self) {
        other.close();
        let mut at = 0;
        while at < other.len() {
            let frame = &other.bytes[at..][..frame_bytes(&other.bytes[at..])];
            let is_local = other.local_at.binary_search(&at).is_ok();
            (self.open(is_local)).extend_from_slice(&frame[HEADER_BYTES..]);
            at += frame.len();
        }
    }

    /// The frames that [`Self::seal`] has returned, in stretches between the local ones.
    pub fn for_replicas(&self) -> impl Iterator<Item = &[u8]> {
        let after = |&at: &usize| at + frame_bytes(&self.bytes[at..]);
        let starts = [0].into_iter().chain(self.local_at.iter().map(after));
        let ends = self.local_at.iter().copied().chain([self.len()]);
        let stretches = starts.zip(ends).map(|(start, end)| &self.bytes[start..end]);
        stretches.filter(|stretch| !stretch.is_empty())
    }

    /// The bytes so far, headers included.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Fills in the checksums, and returns the frames as they are sent.
    pub fn seal(&mut self) -> &[u8] {
        self.close();
        let mut rest = &mut self.bytes[..];
        while !rest.is_empty() {
            let frame;
            (frame, rest) = rest.split_at_mut(frame_bytes(rest));
            let of_records = crc32fast::hash(&frame[HEADER_BYTES..]);
            frame[4..8].copy_from_slice(&of_records.to_le_bytes());
            let of_header = crc32fast::hash(&frame[..8]);
            frame[8..HEADER_BYTES].copy_from_slice(&of_header.to_le_bytes());
        }
        &self.bytes
    }

    /// Also gives back the memory that a burst has taken.
    pub fn clear(&mut self) {
        self.clear_and_keep(16 * FULL_BYTES);
    }

    /// The same with another bound on the memory that is kept.
    pub fn clear_and_keep(&mut self, bytes: usize) {
        self.bytes.clear();
        self.bytes.shrink_to(bytes);
        self.local_at.clear();
        self.open_at = 0;
    }
}

/// Why a stream cannot be read on. Offsets are those of the frame concerned.
#[derive(Debug)]
pub enum FormatError {
    Io(io::Error),
    Foreign,
    Version(u32),
    /// It ends inside a frame, or in zeros.
    Torn(u64),
    Damaged(u64),
}

impl fmt::Display for FormatError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => write!(f, "cannot be read: {error}"),
            Self::Foreign => write!(f, "is not in ringcached's format"),
            Self::Version(version) => write!(
                f,
                "has format version {version}, and needs a newer ringcached than this one, which reads up to version {}",
                FormatVersion::NEWEST as u32
            ),
            Self::Torn(offset) => write!(f, "is cut short after byte {offset}"),
            Self::Damaged(offset) => write!(f, "is damaged in the frame at byte {offset}"),
        }
    }
}

impl error::Error for FormatError {}

impl From<io::Error> for FormatError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// A frame as it was read. Its checksum is tested apart from the reading, which threads take in turns.
#[derive(Default)]
pub struct Frame {
    pub offset: u64,
    checksum: u32,
    records: Vec<u8>,
}

impl Frame {
    /// Its records, if their checksum is right.
    pub fn records(&self) -> Result<&[u8], FormatError> {
        let sound = crc32fast::hash(&self.records) == self.checksum;
        sound.then_some(&self.records[..]).ok_or(self.damaged())
    }

    /// Whether the first record seems to be a dictionary. The checksum is not tested.
    pub fn starts_with_dictionary(&self) -> bool {
        matches!(
            Records(&self.records).next(),
            Some(Ok(Record::Dictionary(_)))
        )
    }

    /// The error for a frame whose contents make no sense.
    pub fn damaged(&self) -> FormatError {
        FormatError::Damaged(self.offset)
    }
}

/// What a read has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Frame,
    End,
}

/// Reads the frames of a stream.
pub struct FrameReader<R> {
    source: R,
    /// Where the next frame starts.
    pub offset: u64,
    header: Vec<u8>,
}

impl<R: Read> FrameReader<R> {
    /// Reads and checks the preamble.
    pub fn open(mut source: R) -> Result<Self, FormatError> {
        let mut start = Vec::new();
        let whole = fill(&mut source, &mut start, PREAMBLE_BYTES)? == PREAMBLE_BYTES;
        if !MAGIC.starts_with(&start[..start.len().min(MAGIC.len())]) {
            return Err(FormatError::Foreign);
        }
        match whole.then(|| word(&start, MAGIC.len())) {
            None => Err(FormatError::Torn(0)),
            Some(0) => Err(FormatError::Foreign),
            Some(version) if version <= FormatVersion::NEWEST as u32 => Ok(Self {
                source,
                offset: PREAMBLE_BYTES as u64,
                header: start,
            }),
            Some(other) => Err(FormatError::Version(other)),
        }
    }

    /// Fills `frame` with the next one, unless the stream has ended.
    pub fn read(&mut self, frame: &mut Frame) -> Result<Next, FormatError> {
        frame.offset = self.offset;
        if fill(&mut self.source, &mut self.header, HEADER_BYTES)? < HEADER_BYTES {
            return match self.header.len() {
                0 => Ok(Next::End),
                _ => Err(FormatError::Torn(self.offset)),
            };
        }
        if !is_header_sound(&self.header) {
            return Err(match self.ends_in_zeros()? {
                true => FormatError::Torn(self.offset),
                false => frame.damaged(),
            });
        }
        let bytes = frame_bytes(&self.header);
        frame.checksum = word(&self.header, 4);
        if HEADER_BYTES + fill(&mut self.source, &mut frame.records, bytes - HEADER_BYTES)? < bytes
        {
            return Err(FormatError::Torn(self.offset));
        }
        self.offset += bytes as u64;
        Ok(Next::Frame)
    }

    /// After a power cut, some file systems show zeros where data had not reached the disk.
    fn ends_in_zeros(&mut self) -> io::Result<bool> {
        while self.header.iter().all(|&byte| byte == 0) {
            if self.header.is_empty() {
                return Ok(true);
            }
            fill(&mut self.source, &mut self.header, FULL_BYTES)?;
        }
        Ok(false)
    }
}

/// Reads `len` bytes, or all that are left, and returns how many. Memory grows with what arrives, not
/// with what is claimed.
fn fill(source: &mut impl Read, buffer: &mut Vec<u8>, len: usize) -> io::Result<usize> {
    let mut filled = 0;
    while filled < len {
        if filled == buffer.len() {
            buffer.resize(len.min(2 * filled.max(FULL_BYTES)), 0);
        }
        let end = len.min(buffer.len());
        match source.read(&mut buffer[filled..end]) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer.truncate(filled);
    Ok(filled)
}
