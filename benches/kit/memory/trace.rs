//! Request traces, replayed as an application would: get each key, and set it on a miss.
//!
//! The server sees exactly the commands, in exactly the order, of a client that waits for every
//! reply. The replay waits only where the next command depends on the reply: not for a set, and not
//! for the first get of a key, which must miss.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::client::KitClient;
use crate::item::{KitItem, MAX_VALUE_BYTES};
use crate::report::Label;

const MAX_MEAN_BYTES: u32 = MAX_VALUE_BYTES / 3 * 2;

pub struct Trace {
    pub label: Label,
    /// The requested items. They are numbered in the order of their first request.
    requests: Vec<KitItem>,
}

impl Trace {
    /// Reads the trace that `FILE:BYTES` names.
    pub fn read(argument: &str) -> Result<Self> {
        let parts = (argument.rsplit_once(':'))
            .and_then(|(path, mean)| Some((Path::new(path), mean.parse().ok()?)))
            .filter(|(_, mean)| (1..=MAX_MEAN_BYTES).contains(mean));
        let (path, mean_bytes) = parts.with_context(|| {
            format!(
                "--trace {argument}: expected FILE:BYTES, with a mean size of 1 to {MAX_MEAN_BYTES}"
            )
        })?;
        let text = read_file(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut numbers = HashMap::new();
        let keys = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
        let requests: Vec<_> = (keys.filter(|key| !key.is_empty()))
            .map(|key| {
                let next = numbers.len() as u32;
                KitItem::around(*numbers.entry(key).or_insert(next), mean_bytes)
            })
            .collect();
        ensure!(!requests.is_empty(), "{} holds no keys", path.display());
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = file.trim_end_matches(".xz").trim_end_matches(".txt");
        let label = Label {
            point: None,
            name: format!("{stem}:{mean_bytes}"),
            title: format!("{stem}, values around {mean_bytes} bytes"),
        };
        Ok(Self { label, requests })
    }

    /// Merges `traces` into one, with the requests of each spread evenly over the whole. Items are
    /// renumbered, so that no two of the traces share a key.
    pub fn interleave(traces: &[Self], label: Label) -> Self {
        let mut placed = Vec::new();
        for (source, Self { requests, .. }) in traces.iter().enumerate() {
            let place = |number| number as f64 / requests.len() as f64;
            placed.extend((requests.iter().enumerate()).map(|(n, &item)| (place(n), source, item)));
        }
        placed.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut numbers = HashMap::new();
        let renumber = |(_, source, item): (f64, usize, KitItem)| {
            let next = numbers.len() as u32;
            KitItem::new(
                *numbers.entry((source, item.id)).or_insert(next),
                item.value_bytes,
            )
        };
        let requests = placed.into_iter().map(renumber).collect();
        Self { label, requests }
    }

    pub fn items(&self) -> impl Iterator<Item = KitItem> {
        self.requests.iter().copied()
    }

    pub fn miss_share(&self, client: &mut KitClient) -> Result<f64> {
        let misses = look_aside(client, self.items(), 0)?;
        Ok(misses as f64 / self.requests.len() as f64)
    }
}

/// Gets each item, sets it if it is missing, and returns the number of misses. Items with a number
/// of `first_new` or more must never have been stored, and must first appear in the order of their
/// numbers.
pub fn look_aside(
    client: &mut KitClient,
    items: impl Iterator<Item = KitItem>,
    mut first_new: u32,
) -> Result<u64> {
    let mut misses = 0;
    for item in items {
        client.queue_get(item);
        if item.id == first_new {
            first_new += 1;
        } else if client.finish()?.hits > 0 {
            continue;
        }
        misses += 1;
        client.queue_set(item, 0)?;
    }
    client.finish()?;
    Ok(misses)
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    if path.extension().is_none_or(|extension| extension != "xz") {
        return Ok(std::fs::read(path)?);
    }
    let output = Command::new("xz").args(["-dc", "--"]).arg(path).output();
    let output = output.context("cannot run xz, which compressed traces need")?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(output.stdout)
}
