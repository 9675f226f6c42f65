//! The node list for older ElastiCache clients, which read the list as if it were an item.
//!
//! The list is kept out of the store, where it would be evicted, saved and replicated. Instead, a
//! read checks for the list's key after it has missed.

use super::context::{Context, Outcome};
use crate::protocol::Reply;

/// The key under which older ElastiCache clients ask for the node list.
pub const KEY: &str = "AmazonElastiCache:cluster";

/// Answers a read of [`KEY`] that has found no item. The reply is the node list, or a miss without
/// `--cluster-nodes`.
#[cold]
#[inline(never)]
pub fn answer_miss(cx: &mut Context, reply: Reply) -> Outcome {
    let key = KEY.as_bytes();
    match (reply, cx.service.runtime.node_list()) {
        (Reply::Values(values), Some(list)) => values.write_value(cx.out, KEY, &list),
        (Reply::Binary(binary), Some(list)) if binary.carries_value() => {
            binary.write_value(cx.out, key, list.as_bytes())
        }
        _ => reply.missed(cx.out, key),
    }
    Outcome::Done
}
