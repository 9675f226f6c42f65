//! `--steer-connections`: gives a connection to a loop on the CPU where its packets arrive.
//!
//! The loop that accepts a connection asks the kernel for that CPU, and passes the connection on. The
//! listeners have no part in it. So steering works the same on sockets from a supervisor or from an
//! upgrade, and leaves nothing on them for the next process to undo.

use socket2::Socket;

/// A loop takes a nearby connection only while its load is below the mean, plus the mean divided by
/// this number, plus [`SLACK_CONNECTIONS`]. Without the limit, a network card with few queues would
/// leave most loops idle.
const SLACK_DIVISOR: usize = 4;
const SLACK_CONNECTIONS: usize = 8;

/// The loops that are near each CPU.
pub struct Steering {
    /// For each CPU, two lists: the loops that run on that CPU, and the loops of its NUMA node.
    near: Vec<[Vec<usize>; 2]>,
}

impl Steering {
    /// Builds the table. `nodes` has the CPUs of each NUMA node, and `loops` has the CPUs that each
    /// loop runs on.
    pub fn new<'a>(nodes: impl Iterator<Item = &'a [usize]>, loops: &[Vec<usize>]) -> Self {
        let loops_on = |cpus: &[usize]| -> Vec<usize> {
            let runs_there = |&it: &usize| cpus.iter().any(|cpu| loops[it].contains(cpu));
            (0..loops.len()).filter(runs_there).collect()
        };
        let mut near = Vec::new();
        for cpus in nodes {
            let of_node = loops_on(cpus);
            for &cpu in cpus {
                near.resize(near.len().max(cpu + 1), Default::default());
                near[cpu] = [loops_on(&[cpu]), of_node.clone()];
            }
        }
        Self { near }
    }

    /// Returns a loop that is near the CPU on which the socket's packets arrive, if such a loop has
    /// room. `load` returns a loop's number of connections.
    pub(super) fn choose(
        &self,
        socket: &Socket,
        mean_load: usize,
        load: impl Fn(usize) -> usize,
    ) -> Option<usize> {
        // This reads `SO_INCOMING_CPU`. A Unix socket has no CPU, and gives a number that matches
        // no CPU.
        self.choose_near(socket.cpu_affinity().ok()?, mean_load, load)
    }

    fn choose_near(
        &self,
        cpu: usize,
        mean_load: usize,
        load: impl Fn(usize) -> usize,
    ) -> Option<usize> {
        let limit = mean_load + mean_load / SLACK_DIVISOR + SLACK_CONNECTIONS;
        let idlest = |loops: &Vec<usize>| loops.iter().copied().min_by_key(|&it| load(it));
        let mut candidates = self.near.get(cpu)?.iter().filter_map(idlest);
        candidates.find(|&it| load(it) < limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Steers 6,400 connections, which arrive on the CPUs that `cpu_of` names, to 64 loops on two
    /// nodes. Returns the loads of the loops, and how many connections are served on their own CPU
    /// and on their own node.
    fn steer(cpu_of: impl Fn(usize) -> usize) -> (Vec<usize>, [usize; 2]) {
        let cpus = Vec::from_iter(0..64);
        let steering = Steering::new(cpus.chunks(32), &Vec::from_iter((0..64).map(|it| vec![it])));
        let (mut loads, mut near) = (vec![0; 64], [0; 2]);
        for number in 0..6400 {
            let (cpu, idlest) = (cpu_of(number), (0..64).min_by_key(|&it| loads[it]));
            let chosen = steering.choose_near(cpu, number / 64, |it| loads[it]);
            let owner = chosen.or(idlest).unwrap();
            loads[owner] += 1;
            near[0] += usize::from(owner == cpu);
            near[1] += usize::from(owner / 32 == cpu / 32);
        }
        (loads, near)
    }

    #[test]
    fn with_a_queue_for_each_cpu_nearly_every_connection_is_served_on_its_cpu() {
        let (_, [on_cpu, on_node]) = steer(|it| fastrand::Rng::with_seed(it as u64).usize(..64));
        assert!(on_cpu > 6300 && on_node == 6400, "{on_cpu} {on_node}");
    }

    #[test]
    fn with_few_queues_connections_stay_on_their_node_and_every_loop_has_a_share() {
        let (loads, [_, on_node]) = steer(|number| number % 8 * 8);
        assert_eq!(on_node, 6400);
        assert!(loads.iter().all(|it| (90..=133).contains(it)), "{loads:?}");
    }

    #[test]
    fn one_queue_or_one_on_a_cpu_without_a_loop_overloads_no_loop() {
        for cpu in [0, 64, usize::MAX] {
            let (loads, _) = steer(|_| cpu);
            assert!(loads.iter().all(|it| (60..=133).contains(it)), "{loads:?}");
        }
    }
}
