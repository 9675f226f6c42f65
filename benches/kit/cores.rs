//! Which cores the servers and the generator get.

use anyhow::{Result, ensure};

use crate::sys::process;

const MAX_DEFAULT_CLIENT_CORES: usize = 4;

pub struct Cores {
    server: Vec<usize>,
    pub client: Vec<usize>,
}

impl Cores {
    /// Fills in whichever list is empty. The servers get the first one or two free cores, and the
    /// generator gets the last ones.
    pub fn choose(mut server: Vec<usize>, mut client: Vec<usize>) -> Result<Self> {
        let allowed = process::allowed_cpus()?;
        for cpu in server.iter().chain(&client) {
            ensure!(allowed.contains(cpu), "CPU {cpu} is not one of {allowed:?}");
        }
        let mut free = one_for_each_core(&allowed);
        free.retain(|cpu| !server.contains(cpu) && !client.contains(cpu));
        if server.is_empty() {
            let count = if free.len() > 2 { 2 } else { free.len().min(1) };
            server = free.drain(..count).collect();
        }
        if client.is_empty() {
            client = free.split_off(free.len().saturating_sub(MAX_DEFAULT_CLIENT_CORES));
        }
        ensure!(
            !server.is_empty() && !client.is_empty() && !client.iter().any(|c| server.contains(c)),
            "the server and the generator need separate CPUs, and this process may use {allowed:?}"
        );
        Ok(Self { server, client })
    }

    /// Fills in whichever list is empty, with all the free cores. If both lists are empty, the
    /// servers get the first half of the cores.
    pub fn share_out(server: &mut Vec<usize>, client: &mut Vec<usize>) -> Result<()> {
        let mut free = one_for_each_core(&process::allowed_cpus()?);
        free.retain(|cpu| !server.contains(cpu) && !client.contains(cpu));
        if server.is_empty() {
            let count = free.len() / if client.is_empty() { 2 } else { 1 };
            server.extend(free.drain(..count));
        }
        if client.is_empty() {
            *client = free;
        }
        Ok(())
    }

    /// Returns a core for each server thread. If the server has too few cores of its own, it shares
    /// the generator's.
    pub fn for_server(&self, threads: usize) -> Vec<usize> {
        let all = self.server.iter().chain(&self.client);
        all.take(threads).copied().collect()
    }

    pub fn are_shared(&self, server_threads: usize) -> bool {
        server_threads > self.server.len()
    }
}

/// Returns `cpus` with only one hardware thread of each core, unless that would leave a single CPU.
fn one_for_each_core(cpus: &[usize]) -> Vec<usize> {
    let mut seen = std::collections::HashSet::new();
    let mut chosen = cpus.to_vec();
    chosen.retain(|cpu| {
        let path = format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list");
        seen.insert(std::fs::read_to_string(&path).unwrap_or(path))
    });
    if chosen.len() < 2 {
        cpus.to_vec()
    } else {
        chosen
    }
}
