//! The time limits of the policy on slow clients. `docs/security.md` gives them to operators.

/// While large values in transfer exceed their share of the store, a holder that has moved no byte
/// for this long is stalled. The limit is short, because other clients' writes are waiting.
pub const TRANSFER_STALL_MS: u64 = 500;

/// Once that share has been exceeded for this long with nobody stalled, a holder that has spent as
/// long on one value is too slow.
pub const SLOW_TRANSFER_MS: u64 = 2000;

/// After this long without relief, the upload that has waited longest goes past the share. That is
/// later than [`SLOW_TRANSFER_MS`], so that a slow holder on any loop is closed first.
pub const UPLOAD_PATIENCE_MS: u64 = 2 * SLOW_TRANSFER_MS;

/// While buffers are scarce or too many pages are blocked, a connection that holds some and has moved no
/// byte for this long is stalled. The limit is longer, because other clients are only slowed down meanwhile.
pub const BUFFER_STALL_MS: u64 = 4000;
