//! What the kernel says about the machine's memory: the sizes of its pages, and its NUMA nodes.

mod numa;
mod page_map;
mod pages;

pub use numa::{NumaNode, Topology, has_memory_policy, interleave};
pub use page_map::{Backing, backing_of, open_page_map};
pub use pages::PageSizes;
