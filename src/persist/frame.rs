//! The framing of a stream: a preamble with the format version, followed by frames that each hold
//! whole records.
//!
//! A frame's header has its own checksum, apart from the checksum of the records. That lets a
//! reader distinguish a damaged length field from a frame that was cut short.

use std::io::{self, Read};
use std::{error, fmt};

use super::record::{Record, Records};

const MAGIC: &[u8; 8] = b"RINGCACH";
/// The length of the preamble that starts every file and stream: the magic bytes and the version.
pub const PREAMBLE_BYTES: usize = 12;
/// The length of a frame's header.
pub const HEADER_BYTES: usize = 12;
/// Once a frame is this long, further records go into a new frame. This keeps a frame small enough
/// for the CPU's cache.
pub const FULL_BYTES: usize = 256 << 10;

/// The version of the format, which determines the kinds of record that a stream may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FormatVersion {
    One = 1,
    /// Adds the records for appends and prepends, and those with which a primary gives the size of
    /// a copy and says whether its own copy is partial.
    Two = 2,
    /// Adds stubs, which appear only in the snapshot of a store with a flash tier.
    Three = 3,
    /// Adds dictionaries and compressed values, which only a store with `--compress` produces.
    Four = 4,
}

impl FormatVersion {
    /// The newest version that this release can read.
    pub const NEWEST: Self = Self::Four;

    /// Returns the version for a journal or a replication stream, which depends on whether the
    /// store uses compression.
    pub fn of_changes(has_compression: bool) -> Self {
        if has_compression {
            Self::Four
        } else {
            Self::Two
        }
    }

    /// Returns the newest version of the replication stream for a replica that reads versions up to
    /// `number`. Version 3 is only for snapshots, so it is never returned.
    pub fn up_to(number: u64) -> Self {
        match number {
            ..2 => Self::One,
            2..4 => Self::Two,
            4.. => Self::Four,
        }
    }
}

/// Returns the bytes that start a stream of this version.
pub fn preamble(version: FormatVersion) -> Vec<u8> {
    [&MAGIC[..], &(version as u32).to_le_bytes()].concat()
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*bytes[at..].first_chunk().expect("within the header"))
}

/// Returns the length of the frame that starts with `header`, including the header itself.
pub fn frame_bytes(header: &[u8]) -> usize {
    HEADER_BYTES + word(header, 0) as usize
}

/// Returns whether a frame's header matches its own checksum.
pub fn is_header_sound(header: &[u8]) -> bool {
    crc32fast::hash(&header[..8]) == word(header, 8)
}

/// A buffer in which records are gathered into frames.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    /// The position in `bytes` of the last frame, which is still open for records.
    open_at: usize,
    /// The positions in `bytes` of the *local* frames, which go to the journal but not to replicas.
    local_at: Vec<usize>,
}

impl Frames {
    /// Returns the buffer to which the caller appends the next record. Starts a new frame if
    /// necessary.
    #[inline]
    pub fn next_record(&mut self) -> &mut Vec<u8> {
        self.open(false)
    }

    /// Returns the buffer for the next record, like [`Self::next_record`], but in a local frame,
    /// which [`Self::for_replicas`] leaves out.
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

    /// Appends the records of `other`. Short frames are joined, so the result is at most as long as
    /// the two buffers together.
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

    /// Returns the frames that replicas are to get, as the contiguous slices between the local
    /// frames. Call [`Self::seal`] first.
    pub fn for_replicas(&self) -> impl Iterator<Item = &[u8]> {
        let after = |&at: &usize| at + frame_bytes(&self.bytes[at..]);
        let starts = [0].into_iter().chain(self.local_at.iter().map(after));
        let ends = self.local_at.iter().copied().chain([self.len()]);
        let stretches = starts.zip(ends).map(|(start, end)| &self.bytes[start..end]);
        stretches.filter(|stretch| !stretch.is_empty())
    }

    /// Returns the length of all frames so far in bytes, including their headers.
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Fills in the headers and checksums, and returns the frames ready to be written or sent.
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

    /// Removes all frames, and frees any extra capacity that a burst of writes has left.
    pub fn clear(&mut self) {
        self.clear_and_keep(16 * FULL_BYTES);
    }

    /// Removes all frames, and keeps at most `bytes` of capacity.
    pub fn clear_and_keep(&mut self, bytes: usize) {
        self.bytes.clear();
        self.bytes.shrink_to(bytes);
        self.local_at.clear();
        self.open_at = 0;
    }
}

/// Why a stream cannot be read any further. The number in `Torn` and `Damaged` is the position of
/// the bad frame in the stream.
#[derive(Debug)]
pub enum FormatError {
    Io(io::Error),
    Foreign,
    Version(u32),
    /// The stream ends inside a frame, or has only zeros from there to its end.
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

/// A frame that has been read. The checksum of its records is tested later, by [`Self::records`],
/// so that threads which take turns to read a file can test checksums in parallel.
#[derive(Default)]
pub struct Frame {
    pub offset: u64,
    checksum: u32,
    records: Vec<u8>,
}

impl Frame {
    /// Returns the bytes of the frame's records, or an error if their checksum is wrong.
    pub fn records(&self) -> Result<&[u8], FormatError> {
        let sound = crc32fast::hash(&self.records) == self.checksum;
        sound.then_some(&self.records[..]).ok_or(self.damaged())
    }

    /// Returns whether the first record appears to be a dictionary, without testing the checksum.
    pub fn starts_with_dictionary(&self) -> bool {
        matches!(
            Records(&self.records).next(),
            Some(Ok(Record::Dictionary(_)))
        )
    }

    /// Returns the error that reports this frame as damaged.
    pub fn damaged(&self) -> FormatError {
        FormatError::Damaged(self.offset)
    }
}

/// Whether a read has found another frame or the end of the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Frame,
    End,
}

/// Reads the frames of a stream.
pub struct FrameReader<R> {
    source: R,
    /// The position in the stream at which the next frame starts.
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

    /// Reads the next frame into `frame`, or returns `Next::End` at the end of the stream.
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

    /// Returns whether the header just read and the rest of the stream are all zeros. After a power
    /// cut, some file systems show zeros where data had not reached the disk.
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

/// Reads `len` bytes into `buffer`, or fewer if the source ends, and returns how many were read.
/// The buffer grows only as bytes arrive, so a false length field cannot cause a huge allocation.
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
