//! The sizes of the system's pages. On x86-64 they are 4 KB and 2 MB. An Arm kernel may also have
//! 16 KB and 32 MB, or 64 KB and 512 MB.

use std::sync::LazyLock;

use nix::unistd::{SysconfVar, sysconf};

const HUGE_PAGE_FILE: &str = "/sys/kernel/mm/transparent_hugepage/hpage_pmd_size";
/// The size of an entry in a page table.
const ENTRY_BYTES: usize = 8;

/// The two sizes in which the kernel maps memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageSizes {
    pub page_bytes: usize,
    pub huge_page_bytes: usize,
}

impl PageSizes {
    /// Returns the sizes on this machine.
    pub fn of_system() -> Self {
        static SIZES: LazyLock<PageSizes> = LazyLock::new(|| {
            let page_bytes = sysconf(SysconfVar::PAGE_SIZE).ok().flatten();
            PageSizes::new(
                page_bytes.expect("every system has a page size") as usize,
                &std::fs::read_to_string(HUGE_PAGE_FILE).unwrap_or_default(),
            )
        });
        *SIZES
    }

    /// Takes the huge page size from `huge_page_text`, the contents of `HUGE_PAGE_FILE`. If that
    /// file is hidden, the size is derived from the page size, since a huge page is the memory that
    /// one page of page-table entries maps.
    fn new(page_bytes: usize, huge_page_text: &str) -> Self {
        let stated = huge_page_text.trim().parse().ok();
        let is_sound = |bytes: &usize| bytes.is_power_of_two() && *bytes > page_bytes;
        Self {
            page_bytes,
            huge_page_bytes: (stated.filter(is_sound))
                .unwrap_or(page_bytes / ENTRY_BYTES * page_bytes),
        }
    }
}

#[test]
fn the_huge_page_size_is_the_kernels_or_else_follows_from_the_page_size() {
    let huge = |page_kb: usize, text| PageSizes::new(page_kb << 10, text).huge_page_bytes >> 20;
    assert_eq!(huge(64, "16777216\n"), 16);
    assert_eq!([huge(4, ""), huge(16, "0\n"), huge(64, "")], [2, 32, 512]);
}
