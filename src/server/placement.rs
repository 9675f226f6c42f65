//! Decides which CPUs the loops run on, and which NUMA nodes hold the store's memory.
//! `docs/scaling.md` gives the reasons.
//!
//! A loop is pinned to its CPUs before it creates its ring and its buffers. The kernel takes memory
//! from the node of the CPU that first touches it, so the ring and the buffers are local to the
//! loop without any memory policy.

use super::process;
use crate::config::Config;
use crate::host::{self, NumaNode, Topology};
use crate::net::Steering;
use crate::store::Store;

/// The machine's NUMA nodes, and the CPUs of each of the server's loops.
pub struct Placement {
    nodes: Vec<NumaNode>,
    /// The CPUs that each loop is kept on. Empty if the scheduler places the loops.
    loops: Vec<Vec<usize>>,
}

impl Placement {
    /// Plans the placement on the CPUs that the calling thread may use.
    pub fn plan(config: &Config) -> Self {
        let topology = Topology::of_system(&process::allowed_cpus());
        Self::new(topology, config.store.threads, config.network.pin_threads)
    }

    /// Assigns CPUs to the loops. With as many threads as CPUs, each loop gets one CPU. With more
    /// or fewer threads the scheduler places the loops better, so each loop is only confined to one
    /// node, and each node gets loops in proportion to its CPUs.
    fn new(Topology { nodes }: Topology, threads: usize, may_pin: bool) -> Self {
        let mut cpus: Vec<_> = (nodes.iter())
            .flat_map(|node| node.cpus.iter().map(move |&cpu| (cpu, node)))
            .collect();
        let loops = if may_pin && cpus.len() == threads {
            cpus.sort_by_key(|&(cpu, _)| cpu);
            cpus.iter().map(|&(cpu, _)| vec![cpu]).collect()
        } else if may_pin && nodes.len() > 1 && threads >= nodes.len() {
            let node_of = |thread: usize| cpus[(2 * thread + 1) * cpus.len() / (2 * threads)].1;
            (0..threads).map(|it| node_of(it).cpus.clone()).collect()
        } else {
            Vec::new()
        };
        Self { nodes, loops }
    }

    /// Returns the CPUs of each loop, or an empty slice if the loops are not pinned.
    pub fn cpus_by_loop(&self) -> &[Vec<usize>] {
        &self.loops
    }

    /// Returns the table for `--steer-connections`, if that flag is given. Warns and returns `None`
    /// if the loops are not pinned, since steering then has no effect.
    pub fn steering(&self, config: &Config) -> Option<Steering> {
        if !config.network.steer_connections {
            return None;
        } else if self.loops.is_empty() {
            log::warn!(
                "--steer-connections has no effect, since the threads are not tied to cores: \
                 leave out --disable-pinning, and have -t equal the number of allowed cores"
            );
            return None;
        }
        let nodes = self.nodes.iter().map(|node| &node.cpus[..]);
        Some(Steering::new(nodes, &self.loops))
    }

    /// Interleaves the store over the nodes, unless there is only one or the operator has set a policy.
    pub fn spread(&self, store: &Store) {
        let numbers: Vec<_> = self.nodes.iter().map(|node| node.number).collect();
        if numbers.len() < 2 {
            return;
        } else if host::has_memory_policy() {
            return log::info!("the store follows the NUMA policy that the process was given");
        }
        match store.interleave(&numbers) {
            Ok(()) => log::info!("the store is interleaved over the NUMA nodes {numbers:?}"),
            Err(error) => log::warn!(
                "cannot interleave the store over the NUMA nodes {numbers:?}: {error}; each page \
                 will lie on the node that touches it first. Allow the system call mbind"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Node 0 has 48 CPUs and node 1 has 16, numbered as hardware threads are.
    fn uneven() -> Topology {
        let node = |number, cpus: [std::ops::Range<usize>; 2]| NumaNode {
            number,
            cpus: cpus.into_iter().flatten().collect(),
        };
        let nodes = vec![node(0, [0..24, 32..56]), node(1, [24..32, 56..64])];
        Topology { nodes }
    }

    #[test]
    fn with_a_thread_for_each_cpu_each_loop_has_its_own() {
        let loops = Placement::new(uneven(), 64, true).loops;
        assert!(loops.into_iter().eq((0..64).map(|cpu| vec![cpu])));
    }

    #[test]
    fn with_any_other_number_the_nodes_get_loops_by_their_size() {
        for (threads, expected) in [(2, [1, 1]), (8, [6, 2]), (640, [480, 160])] {
            let Placement { nodes, loops } = Placement::new(uneven(), threads, true);
            let count = |node: usize| loops.iter().filter(|it| **it == nodes[node].cpus).count();
            assert_eq!([count(0), count(1)], expected);
        }
    }

    #[test]
    fn the_scheduler_places_the_loops_on_one_node_or_without_pinning() {
        let mut single = uneven();
        single.nodes.pop();
        assert!(Placement::new(single, 8, true).loops.is_empty());
        assert!(Placement::new(uneven(), 1, true).loops.is_empty());
        assert!(Placement::new(uneven(), 64, false).loops.is_empty());
    }
}
