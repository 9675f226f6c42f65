//! Reads the file of `--cluster-nodes`, which has one `host:port` on each line.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::listen::split_host_port;
use super::text::read_lines;

/// The most nodes in a list. With `MAX_HOST_BYTES`, this bounds the reply to `config get cluster`,
/// which is written all at once.
const MAX_NODES: usize = 1000;
const MAX_HOST_BYTES: usize = 253;

/// A server in the list that clients are given. Its host name is not resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ClusterNode {
    pub(crate) host: String,
    pub(crate) port: u16,
}

/// Reads the node list at `path`. Returns at least one node, without duplicates.
pub(crate) fn read_nodes(path: &Path) -> Result<Vec<ClusterNode>> {
    let name = path.display();
    let lines = read_lines(path).with_context(|| format!("cannot read the node list {name}"))?;
    ensure!(
        (1..=MAX_NODES).contains(&lines.len()),
        "the node list {name} must have from 1 to {MAX_NODES} host:port lines"
    );
    let mut nodes = Vec::new();
    for line in lines {
        let node = parse(&line.text).with_context(|| format!("{name}, line {}", line.number))?;
        if !nodes.contains(&node) {
            nodes.push(node);
        }
    }
    Ok(nodes)
}

fn parse(line: &str) -> Result<ClusterNode> {
    const FORM: &str = "expected a host and a port, as in cache1:11211";
    let (host, port) = split_host_port(line).ok().context(FORM)?;
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_' | ':');
    ensure!(
        (1..=MAX_HOST_BYTES).contains(&host.len()) && host.chars().all(is_allowed),
        FORM
    );
    Ok(ClusterNode {
        host: host.to_owned(),
        port: port.filter(|port| *port != 0).context(FORM)?,
    })
}
