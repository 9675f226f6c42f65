//! The machine's NUMA nodes, and the policy that spreads memory over them.

#![allow(unsafe_code)]

use std::path::Path;
use std::{fs, io, ptr};

const NODE_DIRECTORY: &str = "/sys/devices/system/node";
const BITS_PER_WORD: usize = libc::c_ulong::BITS as usize;

/// One NUMA node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NumaNode {
    /// The kernel's number for the node.
    pub number: usize,
    /// The node's CPUs that the process may use, in order.
    pub cpus: Vec<usize>,
}

/// The CPUs that the process may use, by node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Topology {
    /// The nodes, ordered by number. A node that has no allowed CPU is left out.
    pub nodes: Vec<NumaNode>,
}

impl Topology {
    /// Sorts the `allowed` CPUs into this machine's nodes. In a build for tests,
    /// `RINGCACHED_NODE_DIRECTORY` names a folder that stands in for the kernel's.
    pub fn of_system(allowed: &[usize]) -> Self {
        #[cfg(feature = "internals")]
        if let Some(directory) = std::env::var_os("RINGCACHED_NODE_DIRECTORY") {
            return Self::read(directory.as_ref(), allowed);
        }
        Self::read(NODE_DIRECTORY.as_ref(), allowed)
    }

    /// Reads the nodes from a folder such as `/sys/devices/system/node`. If the folder is hidden,
    /// or does not list each allowed CPU once, all CPUs count as one node.
    fn read(directory: &Path, allowed: &[usize]) -> Self {
        let node = |entry: io::Result<fs::DirEntry>| {
            let path = entry.ok()?.path();
            let name = path.file_name()?.to_str()?;
            let number = name.strip_prefix("node")?.parse().ok()?;
            let list = fs::read_to_string(path.join("cpulist")).ok()?;
            let cpus = Vec::from_iter(allowed.iter().copied().filter(|&it| is_in(&list, it)));
            (!cpus.is_empty()).then_some(NumaNode { number, cpus })
        };
        let entries = fs::read_dir(directory).into_iter().flatten();
        let mut nodes: Vec<_> = entries.filter_map(node).collect();
        nodes.sort_by_key(|node| node.number);
        if nodes.iter().map(|it| it.cpus.len()).sum::<usize>() != allowed.len() {
            let (number, cpus) = (0, allowed.to_vec());
            nodes = vec![NumaNode { number, cpus }];
        }
        Self { nodes }
    }
}

/// Whether a list such as `0-15,32-47` has this CPU.
fn is_in(list: &str, cpu: usize) -> bool {
    list.trim().split(',').any(|part| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let bounds = first.parse().ok().zip(last.parse().ok());
        bounds.is_some_and(|(first, last)| (first..=last).contains(&cpu))
    })
}

/// Whether the operator has given the process a policy for its memory, as `numactl` does.
pub fn has_memory_policy() -> bool {
    let (mut mode, null) = (libc::MPOL_DEFAULT, ptr::null_mut::<u8>());
    // SAFETY: the call writes one int, and is given no mask to fill. If it fails, `mode` is
    // unchanged.
    unsafe {
        libc::syscall(
            libc::SYS_get_mempolicy,
            &raw mut mode,
            null,
            0_usize,
            null,
            0_usize,
        )
    };
    mode != libc::MPOL_DEFAULT
}

/// Has the kernel take the pages of this mapping from the `nodes` in turn, as they are first touched.
/// The kernel passes over a node that has no memory for the process, or that is full.
pub fn interleave(start: *const u8, len: usize, nodes: &[usize]) -> io::Result<()> {
    let mask = mask_of(nodes);
    // The kernel reads one bit fewer of the mask than the count that it is given, so add one.
    let (mode, bits) = (
        libc::MPOL_INTERLEAVE as usize,
        mask.len() * BITS_PER_WORD + 1,
    );
    // SAFETY: the call reads the mask, and changes the contents of no memory.
    match unsafe {
        libc::syscall(
            libc::SYS_mbind,
            start,
            len,
            mode,
            mask.as_ptr(),
            bits,
            0_usize,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn mask_of(nodes: &[usize]) -> Vec<libc::c_ulong> {
    let mut mask = vec![0; nodes.iter().max().map_or(0, |it| it / BITS_PER_WORD + 1)];
    for node in nodes {
        mask[node / BITS_PER_WORD] |= 1 << (node % BITS_PER_WORD);
    }
    mask
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(lists: &[(&str, &str)], allowed: &[usize]) -> Vec<(usize, Vec<usize>)> {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("online"), "0-1\n").unwrap();
        for (name, list) in lists {
            fs::create_dir(directory.path().join(name)).unwrap();
            fs::write(directory.path().join(name).join("cpulist"), list).unwrap();
        }
        let nodes = Topology::read(directory.path(), allowed).nodes;
        nodes.into_iter().map(|it| (it.number, it.cpus)).collect()
    }

    const TWO_SOCKETS_AND_BARE_MEMORY: [(&str, &str); 3] = [
        ("node10", "16-31,48-63\n"),
        ("node2", "0-15,32,33-47\n"),
        ("node3", "\n"),
    ];

    #[test]
    fn only_the_nodes_of_allowed_cpus_count() {
        assert_eq!(
            nodes(&TWO_SOCKETS_AND_BARE_MEMORY, &[0, 15, 16, 32, 63]),
            [(2, vec![0, 15, 32]), (10, vec![16, 63])]
        );
        assert_eq!(
            nodes(&TWO_SOCKETS_AND_BARE_MEMORY, &[20, 50]),
            [(10, vec![20, 50])]
        );
    }

    #[test]
    fn a_topology_that_is_hidden_or_lacks_a_cpu_is_one_node() {
        for lists in [&[][..], &TWO_SOCKETS_AND_BARE_MEMORY] {
            assert_eq!(nodes(lists, &[1, 17, 64]), [(0, vec![1, 17, 64])]);
        }
    }

    #[test]
    fn a_mask_has_a_bit_for_each_node() {
        assert_eq!(mask_of(&[0, 63, 65]), [1 | 1 << 63, 2]);
    }
}
