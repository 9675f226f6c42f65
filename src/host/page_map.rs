//! Asks the kernel whether an address lies in a huge page.
//!
//! `/proc/self/smaps` has that information too, but reading it walks every page table, and holds up
//! every `mmap` of the process meanwhile. The `PAGEMAP_SCAN` ioctl answers for one address in about
//! a microsecond. It needs Linux 6.7.

#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

use super::pages::PageSizes;

const PAGEMAP_SCAN: libc::Ioctl = libc::_IOWR::<PageMapScanArg>(b'f' as u32, 16);
const PAGE_IS_PRESENT: u64 = 1 << 3;
const PAGE_IS_HUGE: u64 = 1 << 6;

/// The kernel's `pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct PageMapScanArg {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    vec: u64,
    vec_len: u64,
    max_pages: u64,
    category_inverted: u64,
    category_mask: u64,
    category_anyof_mask: u64,
    return_mask: u64,
}

/// The kernel's `page_region`.
#[derive(Default)]
#[repr(C)]
struct Region {
    start: u64,
    end: u64,
    categories: u64,
}

/// The memory behind an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    None,
    SmallPage,
    HugePage,
}

fn page_map() -> Option<&'static File> {
    static FILE: OnceLock<Option<File>> = OnceLock::new();
    (FILE.get_or_init(|| File::open("/proc/self/pagemap").ok())).as_ref()
}

/// Opens `/proc/self/pagemap` for [`backing_of`], unless that has been tried already.
///
/// Call it after any fork, because the open file would go on describing the parent. Call it before
/// a change of user, after which the process cannot open the file.
pub fn open_page_map() {
    page_map();
}

/// Returns the kind of page behind `address`, which must be the start of a page. Returns `None` if
/// the kernel cannot be asked.
pub fn backing_of(address: *const u8) -> Option<Backing> {
    let (start, mut region) = (address.addr() as u64, Region::default());
    let mut scan = PageMapScanArg {
        size: size_of::<PageMapScanArg>() as u64,
        start,
        end: start + PageSizes::of_system().page_bytes as u64,
        vec: (&raw mut region).expose_provenance() as u64,
        vec_len: 1,
        category_mask: PAGE_IS_PRESENT,
        return_mask: PAGE_IS_HUGE,
        ..PageMapScanArg::default()
    };
    // SAFETY: without flags the call changes no page. It writes only to `scan` and to one region.
    match unsafe { libc::ioctl(page_map()?.as_raw_fd(), PAGEMAP_SCAN, &raw mut scan) } {
        ..0 => None,
        0 => Some(Backing::None),
        1.. if region.categories & PAGE_IS_HUGE == 0 => Some(Backing::SmallPage),
        1.. => Some(Backing::HugePage),
    }
}
