//! `--cluster-nodes`: keeps the answer to `config get cluster` in step with the file.
//!
//! A separate thread reads the file and looks the names up, so no loop waits for the disk or for
//! DNS.
//!
//! Clients ask the nodes in turn, and accept a list only if its version is above every version that
//! they have seen. So the version is the Unix time, in seconds, at which this process found the
//! list, and it never runs ahead of the clock. A later list then has a higher version, whichever
//! process or node serves it.

use std::net::{IpAddr, ToSocketAddrs};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::clock::unix_time;
use crate::command::Service;
use crate::config::{ClusterNode, read_nodes};
use crate::sync::abort_on_panic;

const READ_INTERVAL: Duration = Duration::from_secs(1);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);
/// The longest list that AWS's libmemcached reads.
const MAX_PORTABLE_BYTES: usize = 8196;

/// A handle to the thread that follows the file. The thread ends after the handle is dropped. A
/// stop does not wait for the thread, since a DNS lookup cannot be interrupted.
pub(super) struct Discovery(Sender<()>);

impl Discovery {
    /// Publishes the first list, and starts the thread.
    pub(super) fn start(list: NodeList, service: &Arc<Service>) -> Result<Self> {
        service.runtime.set_node_list(&list.render());
        let (sender, requests) = channel();
        let service = Arc::downgrade(service);
        let publish = move |text: &str| {
            if let Some(service) = service.upgrade() {
                service.runtime.set_node_list(text);
            }
        };
        let thread = std::thread::Builder::new().name("discovery".to_owned());
        (thread.spawn(abort_on_panic(move || follow(list, &requests, publish))))
            .context("cannot start a thread")?;
        Ok(Self(sender))
    }

    /// Has the file read and its names looked up now. The thread logs the outcome.
    pub(super) fn reload(&self) {
        _ = self.0.send(());
    }
}

fn follow(mut list: NodeList, requests: &Receiver<()>, publish: impl Fn(&str)) {
    let mut last_error = None;
    loop {
        let asked = match requests.recv_timeout(READ_INTERVAL) {
            Ok(()) => true,
            Err(RecvTimeoutError::Timeout) => false,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        if asked {
            list.next_lookup = Instant::now();
        }
        let before = list.version;
        let error = list.update().err().map(|error| format!("{error:#}"));
        match &error {
            None if asked || list.version != before => {
                publish(&list.render());
                log::info!("reloaded the node list, at version {}", list.version);
            }
            Some(text) if asked || error != last_error => {
                log::error!("keeping the old node list: {text}");
            }
            None | Some(_) => {}
        }
        last_error = error;
    }
}

/// The nodes of the file, with their addresses and the version.
pub(super) struct NodeList {
    path: PathBuf,
    /// The nodes, each with its last known address.
    entries: Vec<(ClusterNode, Option<IpAddr>)>,
    version: u64,
    next_lookup: Instant,
}

impl NodeList {
    /// Reads the file and looks its names up. Warns about anything in the list that some clients
    /// cannot read.
    pub(super) fn read(path: &Path) -> Result<Self> {
        let mut list = Self {
            path: path.to_owned(),
            entries: Vec::new(),
            // Start above the second in which the file changed, because an earlier process may have
            // used that second as the version of the previous list. Add one second, because a file's
            // time comes from a coarse clock and can be a few milliseconds early.
            version: path
                .metadata()
                .map_or(0, |file| file.ctime() as u64 + 1)
                .min(unix_time().as_secs()),
            next_lookup: Instant::now(),
        };
        list.update().map(|()| list)
    }

    /// Reads the file again, and raises the version if the nodes or their addresses have changed.
    fn update(&mut self) -> Result<()> {
        let nodes = read_nodes(&self.path)?;
        let known = self.entries.iter().map(|(node, _)| node);
        if known.eq(&nodes) && Instant::now() < self.next_lookup {
            return Ok(());
        }
        let entries: Vec<_> = nodes.into_iter().map(|node| self.resolve(node)).collect();
        self.next_lookup = Instant::now() + LOOKUP_INTERVAL;
        if entries != self.entries {
            (self.version, self.entries) = (version_after(self.version), entries);
            self.warnings().iter().for_each(|it| log::warn!("{it}"));
        }
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (ClusterNode { host, .. }, address) in &self.entries {
            match address {
                None => warnings.push(format!("the node {host} has no address yet, and is left out of the list")),
                Some(address) if address.is_ipv6() || host.contains('_') => warnings.push(format!(
                    "dalli-elasticache will see no node at all, since it cannot read {host}|{address}: \
                     it needs an IPv4 address, and a name without an underscore"
                )),
                Some(_) => {}
            }
        }
        let bytes = self.render().len();
        if bytes > MAX_PORTABLE_BYTES {
            warnings.push(format!(
                "the node list has {bytes} bytes, and AWS's libmemcached and PHP clients read at most \
                 {MAX_PORTABLE_BYTES}: use shorter names, or fewer nodes"
            ));
        }
        warnings
    }

    fn resolve(&self, node: ClusterNode) -> (ClusterNode, Option<IpAddr>) {
        let known = self.entries.iter().find(|(known, _)| *known == node);
        let last = known.and_then(|(_, address)| *address);
        let found = (node.host.as_str(), node.port).to_socket_addrs();
        let found = found.into_iter().flatten().map(|address| address.ip());
        // Prefer IPv4, and then the previous address, so that the choice does not depend on the
        // order of the DNS answers.
        let best = found.min_by_key(|&address| (address.is_ipv6(), Some(address) != last, address));
        (node, best.or(last))
    }

    /// Renders a line with the version, and a line of `host|address|port` words. A node without an
    /// address is left out, because it would make some clients drop the whole list.
    fn render(&self) -> String {
        let word = |(ClusterNode { host, port }, address): &(ClusterNode, Option<IpAddr>)| {
            address.map(|address| format!("{host}|{address}|{port}"))
        };
        let words: Vec<_> = self.entries.iter().filter_map(word).collect();
        format!("{}\n{}\n", self.version, words.join(" "))
    }
}

/// Returns the current Unix time in seconds, as a version above `last`. If the time equals `last`,
/// waits for the next second. The version runs ahead of the clock only if the clock has been set
/// back.
fn version_after(last: u64) -> u64 {
    let now = unix_time();
    if now.as_secs() == last {
        std::thread::sleep(Duration::from_secs(last + 1) - now);
    }
    now.as_secs().max(last + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(nodes: &[(&str, &str)]) -> NodeList {
        let entry = |&(host, address): &(&str, &str)| {
            let (host, port) = (host.to_owned(), 11211);
            (ClusterNode { host, port }, address.parse().ok())
        };
        NodeList {
            path: PathBuf::new(),
            entries: nodes.iter().map(entry).collect(),
            version: 5,
            next_lookup: Instant::now(),
        }
    }

    #[test]
    fn a_node_without_an_address_is_left_out_with_a_warning() {
        let list = list(&[("a", "10.0.0.1"), ("b", ""), ("c", "10.0.0.3")]);
        assert_eq!(list.render(), "5\na|10.0.0.1|11211 c|10.0.0.3|11211\n");
        assert!(matches!(&list.warnings()[..], [it] if it.contains("node b has no address")));
    }

    #[test]
    fn what_some_clients_cannot_read_is_warned_of() {
        for (nodes, text) in [
            (&[("a_b", "10.0.0.1")][..], "cannot read a_b|10.0.0.1"),
            (&[("a", "fd00::1")], "cannot read a|fd00::1"),
            (&[("cache", "10.0.0.1"); 391], "has 8213 bytes"),
        ] {
            assert!(
                matches!(&list(nodes).warnings()[..], [it] if it.contains(text)),
                "{text}"
            );
        }
        assert!(list(&[("cache", "10.0.0.1"); 390]).warnings().is_empty());
    }
}
