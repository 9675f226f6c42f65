//! The time limits of the policy on slow clients. `docs/security.md` describes them for operators.

/// While large values in transfer exceed their share of the store, a connection that holds such
/// memory counts as stalled if it has moved no byte for this long. The limit is short, because
/// other clients' writes are waiting.
pub const TRANSFER_STALL_MS: u64 = 500;

/// Once the share for transfers has been exceeded for this long with no stalled connection to
/// close, a connection that has spent this long on one value counts as too slow.
pub const SLOW_TRANSFER_MS: u64 = 2000;

/// Once the share for transfers has been exceeded for this long without relief, the upload that has
/// waited longest may go beyond the share. The limit is longer than [`SLOW_TRANSFER_MS`], so that a
/// slow connection on any loop is closed first.
pub const UPLOAD_PATIENCE_MS: u64 = 2 * SLOW_TRANSFER_MS;

/// While buffers are scarce or pinned values block too many pages, a connection that holds such
/// memory counts as stalled if it has moved no byte for this long. The limit is longer than for
/// transfers, because other clients are only slowed down meanwhile.
pub const BUFFER_STALL_MS: u64 = 4000;
