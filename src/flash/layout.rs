//! How the volumes are cut into segments, and where in a file a part of a segment lies.

use std::io;
use std::ops::Range;
use std::os::fd::RawFd;
use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};

use super::buffer::Buffer;
use super::format::{BLOCK_BYTES, MAX_SEGMENT_BYTES, MAX_SEGMENTS, SegmentHeader};
use super::volume::Volume;
use crate::disk::File;
use crate::sync::{Padded, PerLoop};

const MB: u64 = 1 << 20;
/// The usual number of segments. With more segments, less of the space has to be kept free, and
/// fewer values are lost when the oldest segment is evicted.
const WANTED_SEGMENTS: u64 = 64;
const MIN_SEGMENTS: u64 = 8;
/// If there would be more segments than this, they grow beyond `ext_page_size`.
const MANY_SEGMENTS: u64 = 4096;
/// A segment should hold at least this many of the largest values, because the space at its end is
/// wasted when the next record does not fit.
const VALUES_PER_SEGMENT: u64 = 4;
/// A read that is interrupted this many times counts as failed. The limit is needed because every
/// read past the end of a truncated file comes back short.
const MAX_READ_ATTEMPTS: usize = 8;

/// The volumes, seen as one numbered sequence of segments.
pub struct Layout {
    volumes: Vec<Volume>,
    /// Each loop's own references to the files, indexed by volume.
    files: PerLoop<OnceLock<Vec<FileReference>>>,
    segment_bytes: usize,
    /// Each segment's volume, and its offset in that volume. Consecutive segments go to the volumes
    /// in turn, so that all disks share the load.
    segments: Vec<(usize, u64)>,
}

/// A reference to a file, with a separate reference count for one loop. Otherwise every read on
/// every loop would write to the file's one shared count.
type FileReference = Arc<Padded<Arc<dyn File>>>;

/// A part of a file, widened to the alignment that direct IO needs.
pub struct AlignedRange {
    file: FileReference,
    pub descriptor: Option<RawFd>,
    pub offset: u64,
    pub len: usize,
    /// The bytes that were asked for, relative to `offset`.
    pub wanted: Range<usize>,
}

impl AlignedRange {
    /// Reads the range into the start of `buffer`, blocking until the disk answers, and returns the
    /// number of bytes read. An interrupted read is repeated from its start, since direct IO cannot
    /// resume at an arbitrary byte.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut read = || self.file.read(&mut buffer[..self.len], self.offset);
        for _ in 1..MAX_READ_ATTEMPTS {
            match read() {
                outcome if self.was_interrupted(&outcome) => std::thread::yield_now(),
                outcome => return outcome,
            }
        }
        read()
    }

    /// Returns whether a read has ended short, or with an error that is not the disk's fault.
    pub fn was_interrupted(&self, outcome: &io::Result<usize>) -> bool {
        match outcome {
            Ok(len) => *len < self.wanted.end,
            Err(error) => matches!(
                error.raw_os_error(),
                Some(libc::ECANCELED | libc::EAGAIN | libc::EINTR | libc::ENOMEM)
            ),
        }
    }

    /// Fails if the read has failed, or has ended before the last of the wanted bytes.
    pub fn check(&self, outcome: io::Result<usize>) -> io::Result<()> {
        match outcome? >= self.wanted.end {
            true => Ok(()),
            false => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }
}

impl Layout {
    /// Cuts the volumes into segments. The segment size in the first volume's header is kept if it
    /// still suits the settings, because another size would lose the stored values.
    pub fn new(
        volumes: Vec<Volume>,
        page_bytes: usize,
        max_value_bytes: usize,
        loops: usize,
    ) -> Result<Self> {
        let total: u64 = volumes.iter().map(|volume| volume.bytes).sum();
        let smallest = volumes.iter().map(|it| it.bytes).min().unwrap_or(0);
        let most = (total / MIN_SEGMENTS)
            .min(smallest)
            .min(MAX_SEGMENT_BYTES as u64);
        let for_values = (VALUES_PER_SEGMENT * max_value_bytes as u64).min(most);
        let least = for_values.max(total / MANY_SEGMENTS).min(most);
        let round = |bytes: u64| (bytes / MB).max(1) * MB;
        let largest = round((page_bytes as u64).clamp(least, most));
        let usual = round(total / WANTED_SEGMENTS).clamp(round(least), largest);
        let still_suits = |&bytes: &u64| {
            (bytes == round(bytes) && bytes <= largest)
                && (bytes > max_value_bytes as u64 || bytes >= usual)
                && total / bytes <= MAX_SEGMENTS as u64
        };

        let mut block = Buffer::new(BLOCK_BYTES);
        let first = (volumes[0].file.read(&mut block, 0).ok()).and(SegmentHeader::read(&block));
        let kept = first.map(|header| header.segment_bytes as u64);
        let segment_bytes = (kept.filter(still_suits)).unwrap_or(usual);

        let mut segments = Vec::new();
        for (number, volume) in volumes.iter().enumerate() {
            segments
                .extend((0..volume.bytes / segment_bytes).map(|it| (number, it * segment_bytes)));
        }
        segments.sort_unstable_by_key(|&(volume, offset)| (offset, volume));
        ensure!(
            segments.len() <= MAX_SEGMENTS,
            "ext_path: {} GB in segments of {} MB is more than can be addressed",
            total >> 30,
            segment_bytes / MB
        );
        Ok(Self {
            volumes,
            files: PerLoop::new(loops),
            segment_bytes: segment_bytes as usize,
            segments,
        })
    }

    /// Returns the number of segments.
    pub fn segments(&self) -> usize {
        self.segments.len()
    }

    /// Returns the size of each segment.
    pub fn segment_bytes(&self) -> usize {
        self.segment_bytes
    }

    /// Returns the aligned part of a file that must be read to get `range` of the segment.
    pub fn span(&self, segment: usize, range: Range<usize>) -> AlignedRange {
        let (volume, base) = self.segments[segment];
        let reference = |volume: &Volume| Arc::new(Padded(Arc::clone(&volume.file)));
        let files = (self.files.own()).get_or_init(|| self.volumes.iter().map(reference).collect());
        let (file, volume) = (Arc::clone(&files[volume]), &self.volumes[volume]);
        let start = range.start / volume.alignment * volume.alignment;
        AlignedRange {
            file,
            descriptor: volume.descriptor,
            offset: base + start as u64,
            len: range.end.next_multiple_of(volume.alignment) - start,
            wanted: range.start - start..range.end - start,
        }
    }

    /// Writes whole blocks at `offset` in the segment.
    pub fn write(&self, segment: usize, offset: usize, blocks: &[u8]) -> io::Result<()> {
        let (volume, base) = self.segments[segment];
        (self.volumes[volume].file).write(blocks, base + offset as u64)
    }

    /// Reads a segment's header. Returns `None` unless the header is intact and was written for
    /// this layout.
    pub fn read_header(&self, segment: usize) -> io::Result<Option<SegmentHeader>> {
        let (span, mut block) = (self.span(segment, 0..BLOCK_BYTES), Buffer::new(BLOCK_BYTES));
        span.read(&mut block)?;
        let fits =
            |it: &SegmentHeader| (it.number, it.segment_bytes) == (segment, self.segment_bytes);
        Ok(SegmentHeader::read(&block).filter(fits))
    }

    /// Syncs every file, so that all earlier writes survive a power cut.
    pub fn sync(&self) -> io::Result<()> {
        self.volumes.iter().try_for_each(|it| it.file.sync())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    /// A file whose reads return the listed outcomes, last first, and then succeed.
    struct Flaky(Mutex<Vec<io::Result<usize>>>);

    #[rustfmt::skip]
    impl File for Flaky {
        fn read(&self, buffer: &mut [u8], _: u64) -> io::Result<usize> {
            self.0.lock().unwrap().pop().unwrap_or(Ok(buffer.len()))
        }
        fn size(&self) -> io::Result<u64> { unreachable!() }
        fn write(&self, _: &[u8], _: u64) -> io::Result<()> { unreachable!() }
        fn truncate(&self, _: u64) -> io::Result<()> { unreachable!() }
        fn reserve(&self, _: u64, _: u64) -> io::Result<()> { unreachable!() }
        fn sync(&self) -> io::Result<()> { unreachable!() }
    }

    fn succeeds_after(outcomes: Vec<io::Result<usize>>) -> bool {
        let span = AlignedRange {
            file: Arc::new(Padded(Arc::new(Flaky(Mutex::new(outcomes))))),
            descriptor: None,
            offset: 0,
            len: 1024,
            wanted: 100..900,
        };
        span.check(span.read(&mut [0; 1024])).is_ok()
    }

    #[test]
    fn a_read_is_repeated_after_an_interruption_and_not_after_a_fault_or_for_ever() {
        let error = |code| Err(io::Error::from_raw_os_error(code));
        let interruptions = [libc::ECANCELED, libc::EAGAIN, libc::EINTR].map(error);
        assert!(succeeds_after(
            interruptions.into_iter().chain([Ok(512)]).collect()
        ));
        assert!(!succeeds_after(vec![error(libc::EIO)]));
        assert!(!succeeds_after((0..100).map(|_| Ok(512)).collect()));
    }
}
