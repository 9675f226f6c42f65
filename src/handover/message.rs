//! The messages of a hand-over. Every `record!` lists its fields in the order in which they are sent.
//!
//! A release must understand every earlier one, so the format may change in only three ways:
//!
//! - A field may be added at the end of a record. A reader ignores the fields that it does not know,
//!   and must take a default for a field that an earlier writer has not sent.
//! - A message may be added with a kind of [`FIRST_OPTIONAL_KIND`] or more, which a reader may skip.
//! - Anything else needs a new [`VERSION`], and a new file in `tests/fixtures`. The predecessor then
//!   speaks the newest version that both processes know.
//!
//! Items travel as the records of `persist`, whose format has a version of its own.

use super::codec::{MessageField, choice, record};
use crate::net::AddressOrigin;
use crate::persist::Continuation;
use crate::persist::record::{Deadline, ReplicationId};
use crate::replication::{Appointment, EarlierRun, History, Position, ReplicaPosition};

/// The newest version that this release speaks.
pub const VERSION: u64 = 1;
/// The oldest version that this release speaks.
pub const OLDEST_VERSION: u64 = 1;
/// A reader skips an unknown message of this kind or a higher one.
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

            /// `None` for an unknown kind, or for a body that is malformed.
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
    /// From the successor, which has read its settings.
    1 => Hello(Hello),
    /// From the predecessor, which goes on serving meanwhile.
    2 => Offer(Offer),
    /// From the successor at any time before `Ready`, with the reason. The predecessor goes on serving.
    3 => Failed(String),
    /// From the successor, which needs nothing more than the cache. The predecessor now halts.
    4 => Ready(()),
    /// From the predecessor, any number of times before `State`.
    5 => Backlog(BacklogChunk),
    /// From the predecessor, which runs no more requests and has given up its files.
    6 => State(CacheState),
    /// From the predecessor, once for each connection.
    7 => Client(ClientHandover),
    /// From the predecessor, after its last connection.
    8 => End(()),
    /// From the successor, on the item channel.
    9 => Want(Want),
    /// From the predecessor, once or more for each `Want`.
    10 => Items(ItemBatch),
    /// From the predecessor, just before `State`.
    128 => History(History),
}

/// The number of one of the descriptors that are attached to a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DescriptorIndex(pub u64);
record!(DescriptorIndex { 0 });

/// Who the successor is, and what it can read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub pid: u64,
    pub oldest_version: u64,
    pub newest_version: u64,
    /// The newest format of records that the successor reads. It must be sent no later one.
    pub record_version: u64,
}
record!(Hello {
    pid,
    oldest_version,
    newest_version,
    record_version
});

impl Hello {
    /// The greeting of this process.
    pub fn own() -> Self {
        Self {
            pid: std::process::id().into(),
            oldest_version: OLDEST_VERSION,
            newest_version: VERSION,
            record_version: crate::persist::frame::FormatVersion::NEWEST as u64,
        }
    }

    /// The newest version that both this process and the sender speak.
    pub fn common_version(&self) -> Option<u64> {
        let version = self.newest_version.min(VERSION);
        (version >= self.oldest_version.max(OLDEST_VERSION)).then_some(version)
    }
}

/// All that the successor needs to prepare, and could not open without the privileges of the first start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The version that both speak from here on.
    pub version: u64,
    pub item_channel: DescriptorIndex,
    pub ports: Vec<OpenPort>,
    /// The settings that say where the cache is kept, which the successor must share.
    pub storage: Vec<OptionValue>,
    pub supervision: Supervision,
    /// The socket to the process that stands in for the server, if there is one.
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
    /// systemd, which can be told of a new main process.
    Notified,
    /// A parent that waits for the first process, which therefore stays as the keeper.
    Parent,
}
choice!(Supervision { 0 => Detached, 1 => Notified, 2 => Parent });

/// A file that the first process has opened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenFile {
    pub path: Box<[u8]>,
    pub file: DescriptorIndex,
}
record!(OpenFile { path, file });

/// A stretch of the backlog from which replicas are fed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BacklogChunk {
    pub offset: u64,
    pub bytes: Box<[u8]>,
}
record!(BacklogChunk { offset, bytes });

/// The cache after the predecessor's last request, without its items.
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
    /// The number of the port in the offer on which the connection was accepted.
    pub port: u64,
    /// `None` if nothing has been read from the socket, so that even a TLS handshake may follow.
    pub dialogue: Option<Dialogue>,
}
record!(ClientHandover {
    socket,
    port,
    dialogue
});

/// How far the requests and replies on a plain connection have come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dialogue {
    pub protocol: ClientProtocol,
    pub has_logged_in: bool,
    /// The three ways of being inside a request. At most one holds.
    pub keys: Option<PendingKeys>,
    pub skips_line: bool,
    pub skips_bytes: u64,
    pub input: Box<[u8]>,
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

/// What a connection speaks.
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
    pub touch: Option<Deadline>,
    pub has_begun: bool,
}
record!(PendingKeys {
    with_cas,
    touch,
    has_begun
});

/// Asks for the items of these keys, and for some others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Want {
    pub keys: Vec<Box<[u8]>>,
    pub others: ItemPass,
}
record!(Want { keys, others });

/// Which items a pass over the predecessor's store takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ItemPass {
    /// Those whose values are on flash.
    Stubs,
    All,
}
choice!(ItemPass { 0 => Stubs, 1 => All });

/// Items that the predecessor no longer has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ItemBatch {
    pub ends: Ends,
    pub records: Box<[u8]>,
}
record!(ItemBatch { ends, records });

/// What a message of items completes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ends {
    /// Another message for the same `Want` follows.
    Nothing,
    /// The predecessor has nothing more for the wanted keys.
    Answer,
    /// The same, and the pass has no more items either.
    Pass,
}
choice!(Ends { 0 => Nothing, 1 => Answer, 2 => Pass });
