//! The node list for the older clients of ElastiCache, which read it as if it were an item.
//!
//! The list is not in the store, where it would be evicted, saved and replicated. So a read looks here
//! only after it has missed.

use super::context::{Context, Outcome};
use crate::protocol::Reply;

/// The key that those clients ask for.
pub const KEY: &str = "AmazonElastiCache:cluster";

/// Answers a read of [`KEY`] that has found no item. Without `--cluster-nodes` it stays a miss.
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
