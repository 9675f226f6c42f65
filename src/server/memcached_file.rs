//! Recognises and removes a memory file that memcached has left at the path of `-e`.
//!
//! Such a file is an image of memcached's memory, with no header. The `.meta` file beside it exists
//! only after a graceful stop, so the image is recognised by its shape. It consists of whole pages
//! of a megabyte. Each page is either unused or starts with the two pointers of a linked list, and
//! all those pointers fall within one mapping of the file's size.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};

use crate::config::Config;

const PAGE_BYTES: u64 = 1 << 20;
/// How many pages to examine. memcached fills a page for each size class at its start, so the first
/// pages are always in use.
const PAGES_READ: u64 = 64;
/// The range of addresses in which Linux puts a 64-bit process's mappings.
const MAPPINGS: std::ops::Range<u64> = 1 << 32..1 << 57;

/// Removes the file of `-e` if it is memcached's. Any other file is left as it is.
pub fn discard(config: &Config) -> Result<()> {
    let Some(path) = config
        .persistence
        .memory_file
        .as_deref()
        .filter(|path| is_at(path))
    else {
        return Ok(());
    };
    let name = path.display();
    log::warn!("{name} is memcached's memory file, which cannot be loaded: starting empty");
    // Remove the `.meta` file too. If the operator went back to memcached, that file would make
    // memcached take this server's snapshot for its own memory.
    let mut meta = path.as_os_str().to_owned();
    meta.push(".meta");
    let is_memcacheds = fs::read(&meta).is_ok_and(|text| text.starts_with(b"Tmain\n"));
    let removed = if is_memcacheds {
        fs::remove_file(&meta)
    } else {
        Ok(())
    };
    removed
        .and_then(|()| fs::remove_file(path))
        .with_context(|| format!("cannot remove memcached's memory file {name}"))
}

/// Whether `path` is a memory file of memcached's.
pub fn is_at(path: &Path) -> bool {
    let is_paged = |found: &fs::Metadata| found.is_file() && found.len().is_multiple_of(PAGE_BYTES);
    let Some(len) = fs::symlink_metadata(path)
        .ok()
        .filter(is_paged)
        .map(|found| found.len())
    else {
        return false;
    };
    let Ok(links) = first_links(path, (len / PAGE_BYTES).min(PAGES_READ)) else {
        return false;
    };
    match links[..] {
        [lowest, .., highest] => {
            MAPPINGS.contains(&lowest) && MAPPINGS.contains(&highest) && highest - lowest < len
        }
        _ => false,
    }
}

/// Returns the distinct non-null pointers at the starts of the first `pages` pages, sorted.
fn first_links(path: &Path, pages: u64) -> std::io::Result<Vec<u64>> {
    let (file, mut links) = (File::open(path)?, Vec::new());
    for page in 0..pages {
        let mut words = [[0; 8]; 2];
        file.read_exact_at(words.as_flattened_mut(), page * PAGE_BYTES)?;
        links.extend(
            words
                .map(u64::from_ne_bytes)
                .into_iter()
                .filter(|&link| link != 0),
        );
    }
    links.sort_unstable();
    links.dedup();
    Ok(links)
}
