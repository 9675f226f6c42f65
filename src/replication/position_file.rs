//! The position file, in which a clean stop saves the replication position and the backlog, so that
//! no full copy is needed after the next start.
//!
//! The file holds the fingerprint of the snapshot that it belongs to, and is used only if the start
//! has loaded that snapshot completely. So an outdated file that another release, a crash or an
//! operator has left behind does no harm.
//!
//! ```text
//! "RINGPOSN"  count u64  count numbers, each u64  CRC-32 of all that, as u64  the backlog's bytes
//! ```
//!
//! The checksum does not cover the backlog, because its frames have their own checksums, which the
//! replica tests.

use std::io::{self, Read};

use anyhow::{Result, bail, ensure};

use super::backlog::Backlog;
use super::position::{EarlierRun, ReplicaPosition};
use super::primary::MAX_EARLIER_RUNS;
use crate::clock::Now;
use crate::persist::frame::FormatVersion;
use crate::persist::{Fingerprint, Recovery};
use crate::store::Store;

const MAGIC: &[u8; 8] = b"RINGPOSN";
const VERSION: u64 = 1;
const FIXED_NUMBERS: usize = 11;
const MAX_NUMBERS: usize = FIXED_NUMBERS + 2 * (MAX_EARLIER_RUNS + 1);
const PART_BYTES: usize = 1 << 20;
/// Keys are assigned to different shards at each start, so a full cache never fits again to the
/// last item. A load into at least as much memory as before may therefore evict the number of kept
/// items divided by this, and still keep its position. The next writes would have evicted those
/// items anyway.
const USUAL_EVICTIONS_DIVISOR: u64 = 16;

/// The settings that can make a load drop or alter items: `-m`, `-I` and `-C`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    memory_bytes: u64,
    max_value_bytes: u64,
    has_cas: bool,
}

impl Capacity {
    /// Returns the store's current settings.
    pub fn of(store: &Store) -> Self {
        Self {
            memory_bytes: store.admin().limit_bytes(),
            max_value_bytes: store.options().max_value_bytes as u64,
            has_cas: store.options().cas,
        }
    }
}

/// The header of the position file, which is everything before the backlog.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedPosition {
    pub fingerprint: Fingerprint,
    pub capacity: Capacity,
    /// The server's position as a replica. Its run ID is 0 unless the server can resume following
    /// without a copy.
    pub replica: ReplicaPosition,
    /// The server's runs as a primary, oldest first. The last run ended at the head of the backlog.
    /// The list is empty without `--allow-replicas`.
    pub runs: Vec<EarlierRun>,
}

impl SavedPosition {
    /// Returns the contents of the file in parts: the header, and then the backlog. `backlog` must
    /// not change until all parts have been taken.
    pub fn to_parts(&self, backlog: Option<&Backlog>) -> impl Iterator<Item = Vec<u8>> {
        let (mut offset, head) = backlog.map_or((0, 0), |it| (it.export(0, 0).0, it.head()));
        let mut numbers = vec![
            VERSION,
            self.fingerprint.0,
            self.capacity.memory_bytes,
            self.capacity.max_value_bytes,
            self.capacity.has_cas.into(),
            self.replica.run_id,
            self.replica.offset,
            self.replica.current_at_unix_ms,
            FormatVersion::NEWEST as u64,
            offset,
            head,
        ];
        numbers.extend(self.runs.iter().flat_map(|it| [it.run_id, it.end_offset]));
        let mut header = [*MAGIC, (numbers.len() as u64).to_le_bytes()].concat();
        header.extend(numbers.iter().flat_map(|it| it.to_le_bytes()));
        header.extend(u64::from(crc32fast::hash(&header)).to_le_bytes());
        let parts = std::iter::from_fn(move || {
            let (_, part) = backlog
                .filter(|_| offset < head)?
                .export(offset, PART_BYTES);
            offset += part.len() as u64;
            Some(part)
        });
        [header].into_iter().chain(parts)
    }

    /// Reads the file. If `backlog` is given, the file's backlog is imported into it.
    pub fn read(mut file: impl Read, backlog: Option<&mut Backlog>) -> Result<Self> {
        let numbers = read_numbers(&mut file)?;
        let Some((&fixed, runs)) = numbers.split_first_chunk::<FIXED_NUMBERS>() else {
            bail!("it is damaged");
        };
        let [
            version,
            fingerprint,
            memory_bytes,
            max_value_bytes,
            has_cas,
            rest @ ..,
        ] = fixed;
        let [
            run_id,
            offset,
            current_at_unix_ms,
            record_version,
            tail,
            head,
        ] = rest;
        ensure!(
            version == VERSION && record_version <= FormatVersion::NEWEST as u64,
            "a newer release has written it"
        );
        if let Some(backlog) = backlog {
            let mut part = vec![0; PART_BYTES];
            backlog.import(tail, &[]);
            while let left @ 1.. = head.saturating_sub(backlog.head()) {
                let part = &mut part[..PART_BYTES.min(left as usize)];
                file.read_exact(part)?;
                backlog.push(part);
            }
        }
        let run = |&[run_id, end_offset]: &[u64; 2]| EarlierRun { run_id, end_offset };
        Ok(Self {
            fingerprint: Fingerprint(fingerprint),
            capacity: Capacity {
                memory_bytes,
                max_value_bytes,
                has_cas: has_cas != 0,
            },
            replica: ReplicaPosition {
                run_id,
                offset,
                // The items may be very old, so the server must not report itself ready until its
                // primary has answered.
                has_copy: false,
                current_at_unix_ms,
            },
            runs: runs.as_chunks().0.iter().map(run).collect(),
        })
    }

    /// Checks that the load has given the store the items that this position describes. The error
    /// says why it has not.
    pub fn check(&self, recovery: Recovery, store: &Store, now: Now) -> Result<()> {
        let (before, after) = (self.capacity, Capacity::of(store));
        ensure!(
            recovery.fingerprint == Some(self.fingerprint),
            "the snapshot or the journal has changed since it was written"
        );
        ensure!(
            after.max_value_bytes >= before.max_value_bytes && after.has_cas == before.has_cas,
            "-I is lower than it was, or -C has changed"
        );
        let usual_evictions = match after.memory_bytes >= before.memory_bytes {
            true => store.report(now).items() as u64 / USUAL_EVICTIONS_DIVISOR,
            false => 0,
        };
        ensure!(
            recovery.lost_values == 0 && recovery.evictions <= usual_evictions,
            "the load has dropped {} items",
            recovery.lost_values + recovery.evictions
        );
        Ok(())
    }
}

fn read_numbers(file: &mut impl Read) -> Result<Vec<u64>> {
    let mut checksum = crc32fast::Hasher::new();
    let mut next = |checksum: &mut crc32fast::Hasher| {
        let mut bytes = [0; size_of::<u64>()];
        file.read_exact(&mut bytes)?;
        checksum.update(&bytes);
        io::Result::Ok(u64::from_le_bytes(bytes))
    };
    let (magic, count) = (next(&mut checksum)?, next(&mut checksum)?);
    ensure!(
        magic.to_le_bytes() == *MAGIC && count <= MAX_NUMBERS as u64,
        "it is damaged, or a newer release has written it"
    );
    let numbers = (0..count).map(|_| next(&mut checksum));
    let numbers = numbers.collect::<io::Result<_>>()?;
    let expected = checksum.clone().finalize();
    ensure!(next(&mut checksum)? == expected.into(), "it is damaged");
    Ok(numbers)
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &[u8] = include_bytes!("../../tests/fixtures/position-1");

    fn position() -> SavedPosition {
        let run = |run_id, end_offset| EarlierRun { run_id, end_offset };
        SavedPosition {
            fingerprint: Fingerprint(11),
            capacity: Capacity {
                memory_bytes: 12,
                max_value_bytes: 13,
                has_cas: true,
            },
            replica: ReplicaPosition {
                run_id: 14,
                offset: 15,
                has_copy: false,
                current_at_unix_ms: 16,
            },
            runs: vec![run(17, 102), run(18, 106)],
        }
    }

    #[test]
    fn version_1_is_read_as_it_was_released_and_so_is_what_is_written() {
        let mut backlog = Backlog::new(100);
        let read = SavedPosition::read(VERSION_1, Some(&mut backlog)).unwrap();
        assert_eq!(read, position());
        assert_eq!(backlog.export(0, 100), (100, b"frames".to_vec()));

        let written = Vec::from_iter(read.to_parts(Some(&backlog)).flatten());
        let mut smaller = Backlog::new(4);
        let read = SavedPosition::read(&written[..], Some(&mut smaller)).unwrap();
        assert_eq!(read, position());
        assert_eq!(smaller.export(0, 100), (102, b"ames".to_vec()));
    }

    #[test]
    fn a_file_that_is_cut_short_or_has_a_damaged_header_is_refused() {
        let is_refused =
            |file: &[u8]| SavedPosition::read(file, Some(&mut Backlog::new(9))).is_err();
        (0..VERSION_1.len()).for_each(|len| assert!(is_refused(&VERSION_1[..len])));
        for at in 0..VERSION_1.len() - b"frames".len() {
            let mut file = VERSION_1.to_vec();
            file[at] ^= 1;
            assert!(is_refused(&file));
        }
    }
}
