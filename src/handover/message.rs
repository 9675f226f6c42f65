//! The messages of a hand-over. Every `record!` lists its fields in the order in which they are
//! sent.
//!
//! A release must understand every earlier release, so the format may change in only three ways:
//!
//! - A field may be added at the end of a record. A reader ignores the fields that it does not
//!   know, and must use a default for a field that an earlier release does not send.
//! - A message may be added with a kind of [`FIRST_OPTIONAL_KIND`] or more, which a reader may
//!   skip.
//! - Any other change needs a new [`VERSION`], and a new file in `tests/fixtures`. The predecessor
//!   then speaks the newest version that both processes know.
//!
//! Items travel as the records of `persist`, whose format has a version of its own.

use super::codec::{MessageField, choice, record};
use crate::net::AddressOrigin;
use crate::persist::Continuation;
use crate::persist::record::{Deadline, ReplicationId};
use crate::replication::{Appointment, EarlierRun, History, Position, ReplicaPosition};

/// The newest version of the hand-over that this release speaks.
pub const VERSION: u64 = 1;
/// The oldest version of the hand-over that this release speaks.
pub const OLDEST_VERSION: u64 = 1;
/// Kinds from this number up are optional: a reader skips such a message if it does not know the
/// kind.
pub const FIRST_OPTIONAL_KIND: u32 = 128;

macro_rules! messages {
    ($($(#[$doc:meta])* $kind:literal => $name:ident($body:ty),)*) => {
        /// One message, on either channel.
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum Message {
            $($(#[$doc])* $name($body),)*
        }

        impl Message {
            /// Appends the body to `out`, and returns the kind.
            pub(super) fn write(&self, out: &mut Vec<u8>) -> u32 {
                match self {
                    $(Self::$name(body) => { body.write(out); $kind })*
                }
            }

            /// Decodes a body. Returns `None` if the kind is unknown or the body is malformed.
            pub(super) fn read(kind: u32, mut body: &[u8]) -> Option<Self> {
                match kind {
                    $($kind => MessageField::read(&mut body).map(Self::$name),)*
                    _ => None,
                }
            }
        }
    };
}

messages! {
    /// The successor's first message, sent once it has read its settings.
    1 => Hello(Hello),
    /// The predecessor's answer to `Hello`. The predecessor goes on serving.
    2 => Offer(Offer),
    /// The reason why the successor cannot start. The successor may send it at any time before
    /// `Ready`, and the predecessor then goes on serving.
    3 => Failed(String),
    /// Says that the successor is prepared and lacks only the cache. The predecessor then halts.
    4 => Ready(()),
    /// A part of the replication backlog. The predecessor sends any number of these before `State`.
    5 => Backlog(BacklogChunk),
    /// Sent by the predecessor once it has halted and has released its files.
    6 => State(CacheState),
    /// One connection, which the predecessor sends after `State`.
    7 => Client(ClientHandover),
    /// Says that the predecessor has sent its last connection.
    8 => End(()),
    /// The successor's request for items, on the item channel.
    9 => Want(Want),
    /// The predecessor's answer to a `Want`, or a part of that answer, on the item channel.
    10 => Items(ItemBatch),
    /// The history of replication, which the predecessor sends just before `State`.
    128 => History(History),
}

/// An index into the descriptors that are attached to a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DescriptorIndex(pub u64);
record!(DescriptorIndex { 0 });

/// The successor's process id, and the versions that the successor can read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub pid: u64,
    pub oldest_version: u64,
    pub newest_version: u64,
    /// The newest format of item records that the successor can read. The predecessor must not send
    /// a later format.
    pub record_version: u64,
}
record!(Hello {
    pid,
    oldest_version,
    newest_version,
    record_version
});

impl Hello {
    /// Returns the greeting of this process.
    pub fn own() -> Self {
        Self {
            pid: std::process::id().into(),
            oldest_version: OLDEST_VERSION,
            newest_version: VERSION,
            record_version: crate::persist::frame::FormatVersion::NEWEST as u64,
        }
    }

    /// Returns the newest version that both this process and the sender speak, if there is one.
    pub fn common_version(&self) -> Option<u64> {
        let version = self.newest_version.min(VERSION);
        (version >= self.oldest_version.max(OLDEST_VERSION)).then_some(version)
    }
}

/// Everything that the successor needs to prepare itself. That includes the sockets and files that
/// it could not open without the privileges of the first start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The version of the hand-over that both processes speak from here on.
    pub version: u64,
    /// The successor's end of the item channel.
    pub item_channel: DescriptorIndex,
    pub ports: Vec<OpenPort>,
    /// The settings that say where the cache is kept. The successor must have the same values.
    pub storage: Vec<OptionValue>,
    pub supervision: Supervision,
    /// The socket to the keeper, if there is one. The keeper is the first process, which stays
    /// after an upgrade to stand in for the server.
    pub keeper: Option<DescriptorIndex>,
    pub log_file: Option<OpenFile>,
    pub pid_file: Option<OpenFile>,
    /// Whether other processes of the same user may read the server's memory.
    pub is_dumpable: bool,
}
record!(Offer {
    version,
    item_channel,
    ports,
    storage,
    supervision,
    keeper,
    log_file,
    pid_file,
    is_dumpable
});

/// The listening sockets of one address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenPort {
    pub origin: AddressOrigin,
    pub sockets: Vec<DescriptorIndex>,
}
record!(OpenPort { origin, sockets });
choice!(AddressOrigin { 0 => Settings, 1 => FreePort, 2 => Supervisor });

/// An option and its value, as an operator would write them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OptionValue {
    pub name: String,
    pub value: String,
}
record!(OptionValue { name, value });

/// Who watches the server's process id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supervision {
    /// Nobody waits for the process, as after `-d`.
    Detached,
    /// systemd, which can be told the id of a new main process.
    Notified,
    /// A parent that waits for the first process, which therefore stays as the keeper.
    Parent,
}
choice!(Supervision { 0 => Detached, 1 => Notified, 2 => Parent });

/// A file that the predecessor has open, and the path by which its settings name the file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenFile {
    pub path: Box<[u8]>,
    pub file: DescriptorIndex,
}
record!(OpenFile { path, file });

/// A part of the backlog from which replicas are fed, and its offset in the replication stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BacklogChunk {
    pub offset: u64,
    pub bytes: Box<[u8]>,
}
record!(BacklogChunk { offset, bytes });

/// The state of the cache after the predecessor's last request, apart from the items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheState {
    pub cache: Continuation,
    pub replication: Position,
}
record!(CacheState { cache, replication });
record!(Continuation {
    cas_floor,
    flush_due,
    replication_id
});
record!(Deadline { 0 });
record!(ReplicationId { id, parent });
record!(Position {
    run_id,
    replica,
    is_promoted
});
record!(ReplicaPosition {
    run_id,
    offset,
    has_copy,
    current_at_unix_ms
});
record!(History {
    earlier_runs,
    appointment
});
record!(EarlierRun { run_id, end_offset });
record!(Appointment {
    primary,
    replica_of
});

/// A client's connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClientHandover {
    pub socket: DescriptorIndex,
    /// The index in `Offer::ports` of the port on which the connection was accepted.
    pub port: u64,
    /// The state of the connection. `None` if nothing has been read from the socket, in which case
    /// the successor treats the connection as new, and may even start a TLS handshake.
    pub dialogue: Option<Dialogue>,
}
record!(ClientHandover {
    socket,
    port,
    dialogue
});

/// The state of a connection without TLS: how far its requests have been read, and which replies
/// are still to be sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dialogue {
    pub protocol: ClientProtocol,
    pub has_logged_in: bool,
    /// Set if the parser is among the keys of a retrieval command. At most one of `keys`,
    /// `skips_line` and `skips_bytes` is set.
    pub keys: Option<PendingKeys>,
    /// Whether the parser is discarding the rest of a text line.
    pub skips_line: bool,
    /// How many more bytes the parser must discard, of the value of a refused write.
    pub skips_bytes: u64,
    /// The bytes that have been received, and whose requests have not run.
    pub input: Box<[u8]>,
    /// The replies that have not been sent.
    pub output: Box<[u8]>,
}
record!(Dialogue {
    protocol,
    has_logged_in,
    keys,
    skips_line,
    skips_bytes,
    input,
    output
});

/// The protocol that a connection speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientProtocol {
    Undecided,
    Text,
    Binary,
}
choice!(ClientProtocol { 0 => Undecided, 1 => Text, 2 => Binary });

/// A `get`, `gets`, `gat` or `gats` whose next keys are at the start of the input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PendingKeys {
    pub with_cas: bool,
    /// The new expiry of a `gat` or `gats`.
    pub touch: Option<Deadline>,
    /// Whether the command has had its first key.
    pub has_begun: bool,
}
record!(PendingKeys {
    with_cas,
    touch,
    has_begun
});

/// Asks for the items of `keys`, and for the next items of the pass `others`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Want {
    pub keys: Vec<Box<[u8]>>,
    pub others: ItemPass,
}
record!(Want { keys, others });

/// Which items a pass over the predecessor's store takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemPass {
    /// Only the items whose values are on flash.
    Stubs,
    All,
}
choice!(ItemPass { 0 => Stubs, 1 => All });

/// Items that the predecessor has removed from its store, encoded as the records of `persist`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ItemBatch {
    pub ends: Ends,
    pub records: Box<[u8]>,
}
record!(ItemBatch { ends, records });

/// Says whether an `Items` message is the last of its answer, and of its pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ends {
    /// Another message for the same `Want` follows.
    Nothing,
    /// The answer is complete: the predecessor has nothing more for the wanted keys.
    Answer,
    /// The answer is complete, and the pass has no more items either.
    Pass,
}
choice!(Ends { 0 => Nothing, 1 => Answer, 2 => Pass });
