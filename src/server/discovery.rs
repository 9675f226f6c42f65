//! `--cluster-nodes`: keeps the answer to `config get cluster` in step with the file.
//!
//! A thread of its own reads the file and looks the names up, so no loop waits for the disk or DNS.

use std::net::{IpAddr, ToSocketAddrs};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::command::Service;
use crate::config::{Node, read_nodes};

const READ_INTERVAL: Duration = Duration::from_secs(1);
const LOOKUP_INTERVAL: Duration = Duration::from_secs(10);

/// The thread that follows the file. It ends once this is dropped, and a stop does not wait for it,
/// since a lookup cannot be interrupted.
pub(super) struct Discovery(Sender<()>);

impl Discovery {
    /// Returns once the first list is published.
    pub(super) fn start(path: &Path, service: &Arc<Service>) -> Result<Self> {
        let mut list = NodeList {
            path: path.to_owned(),
            entries: Vec::new(),
            version: 0,
            next_lookup: Instant::now(),
        };
        list.update()?;
        service.runtime.set_node_list(&list.render());
        let (sender, requests) = channel();
        let service = Arc::downgrade(service);
        let publish = move |text: &str| {
            if let Some(service) = service.upgrade() {
                service.runtime.set_node_list(text);
            }
        };
        let thread = std::thread::Builder::new().name("discovery".to_owned());
        (thread.spawn(move || follow(list, &requests, publish)))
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

struct NodeList {
    path: PathBuf,
    /// Each with its last known address.
    entries: Vec<(Node, Option<IpAddr>)>,
    version: i64,
    next_lookup: Instant,
}

impl NodeList {
    /// Raises the version if the nodes or their addresses have changed.
    fn update(&mut self) -> Result<()> {
        let nodes = read_nodes(&self.path)?;
        let known = self.entries.iter().map(|(node, _)| node);
        if known.eq(&nodes) && Instant::now() < self.next_lookup {
            return Ok(());
        }
        let entries: Vec<_> = nodes.into_iter().map(|node| self.resolve(node)).collect();
        self.next_lookup = Instant::now() + LOOKUP_INTERVAL;
        if entries != self.entries {
            // Clients pass over a version below one that they have seen, so a restart must not count from 1.
            let changed = self.path.metadata().map_or(0, |file| file.ctime());
            self.version = changed.max(self.version + 1);
            self.entries = entries;
        }
        Ok(())
    }

    fn resolve(&self, node: Node) -> (Node, Option<IpAddr>) {
        let known = self.entries.iter().find(|(known, _)| *known == node);
        let last = known.and_then(|(_, address)| *address);
        let found = (node.host.as_str(), node.port).to_socket_addrs();
        let found = found.into_iter().flatten().map(|address| address.ip());
        // IPv4 first, and the same address while the name has it, however DNS orders its answers.
        let best = found.min_by_key(|&address| (address.is_ipv6(), Some(address) != last, address));
        if best.is_none() && known.is_none() {
            log::warn!(
                "the node {} has no address yet, and is listed without one",
                node.host
            );
        }
        (node, best.or(last))
    }

    /// A line with the version, and one of `host|address|port` words.
    fn render(&self) -> String {
        let word = |(Node { host, port }, address): &(Node, Option<IpAddr>)| {
            let address = address.map(|it| it.to_string()).unwrap_or_default();
            format!("{host}|{address}|{port}")
        };
        let words: Vec<_> = self.entries.iter().map(word).collect();
        format!("{}\n{}\n", self.version, words.join(" "))
    }
}
