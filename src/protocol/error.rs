//! The errors that are sent to clients, each with its wording in the text and binary protocols.

use crate::store::WriteError;

/// An error, as a text line and as a binary status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProtocolError {
    pub(super) line: &'static str,
    pub(super) status: BinaryStatus,
}

impl ProtocolError {
    /// No such command.
    pub const UNKNOWN: Self = Self::new("ERROR", BinaryStatus::UnknownCommand);
    /// A malformed command.
    pub const BAD_FORMAT: Self = Self::text("CLIENT_ERROR bad command line format");
    /// An expiry that is not a number.
    pub const BAD_EXPTIME: Self = Self::text("CLIENT_ERROR invalid exptime argument");
    /// No such size class.
    pub const BAD_CLASS: Self = Self::text("BADCLASS invalid src or dst class id");
    /// A reply above the limit for UDP.
    pub const TOO_LARGE_FOR_UDP: Self = Self::new(
        "SERVER_ERROR reply too large for UDP",
        BinaryStatus::TooLarge,
    );
    /// A value that does not end where its length says.
    pub const BAD_DATA: Self = Self::text("CLIENT_ERROR bad data chunk");
    /// A key that has the `b` flag but is not valid base64.
    pub const BAD_BASE64: Self = Self::text("CLIENT_ERROR error decoding key");
    /// A command line above the limit.
    pub const LONG_LINE: Self = Self::text("CLIENT_ERROR line too long");
    /// A write for which there is no room.
    pub const NO_MEMORY: Self = Self::new(
        "SERVER_ERROR out of memory storing object",
        BinaryStatus::NoMemory,
    );
    /// A request from a client that has not logged in.
    pub const NOT_LOGGED_IN: Self =
        Self::new("CLIENT_ERROR unauthenticated", BinaryStatus::AuthError);
    /// A wrong user or password.
    pub const BAD_LOGIN: Self = Self::new(
        "CLIENT_ERROR authentication failure",
        BinaryStatus::AuthError,
    );
    /// A login that lacks the user or the password.
    pub const BAD_LOGIN_FORMAT: Self = Self::new(
        "CLIENT_ERROR bad authentication token format",
        BinaryStatus::AuthError,
    );
    /// A SASL login that has named its mechanism, and has yet to send the user and the password.
    pub const LOGIN_INCOMPLETE: Self =
        Self::new("CLIENT_ERROR unauthenticated", BinaryStatus::AuthContinue);
    /// A flush on a server that was started with `-F`.
    pub const NO_FLUSH: Self = Self::new(
        "CLIENT_ERROR flush_all not allowed",
        BinaryStatus::AuthError,
    );

    /// A replica's request to a server that was started without `--allow-replicas`.
    pub const NO_REPLICAS: Self =
        Self::text("CLIENT_ERROR replicas not allowed without --allow-replicas");
    /// A write while the journal cannot be written.
    pub const DISK_FAILING: Self = Self::new(
        "SERVER_ERROR cannot write the journal",
        BinaryStatus::TemporaryFailure,
    );
    /// A request for a copy, sent to a replica that is not following its own primary at present.
    pub const NOT_IN_STEP: Self =
        Self::text("SERVER_ERROR this replica is not following its own primary");
    /// `replica follow` on a server whose operator has not enabled it.
    pub const NO_FOLLOW: Self =
        Self::text("CLIENT_ERROR replica follow not allowed without --allow-follow");
    /// A command that only a replica accepts, sent to a primary.
    pub const NOT_A_REPLICA: Self = Self::text("CLIENT_ERROR not a replica");

    /// Creates an error from its line in the text protocols and its status in the binary protocol.
    pub(super) const fn new(line: &'static str, status: BinaryStatus) -> Self {
        Self { line, status }
    }

    /// Creates an error from its text line. The binary protocol reports it as "invalid arguments".
    pub const fn text(line: &'static str) -> Self {
        Self::new(line, BinaryStatus::InvalidArguments)
    }
}

/// A condition of a write that did not hold. The client gets an ordinary answer, not an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmet {
    NotStored,
    Exists,
    NotFound,
}

/// How a client is told of a write that has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteFailure {
    Unmet(Unmet),
    Error(ProtocolError),
}

impl From<WriteError> for WriteFailure {
    fn from(error: WriteError) -> Self {
        Self::Error(match error {
            WriteError::NotStored => return Self::Unmet(Unmet::NotStored),
            WriteError::Exists(_) => return Self::Unmet(Unmet::Exists),
            WriteError::NotFound => return Self::Unmet(Unmet::NotFound),
            WriteError::NotNumeric => ProtocolError::new(
                "CLIENT_ERROR cannot increment or decrement non-numeric value",
                BinaryStatus::NotNumeric,
            ),
            WriteError::TooLarge => ProtocolError::new(
                "SERVER_ERROR object too large for cache",
                BinaryStatus::TooLarge,
            ),
            WriteError::ReadOnly => ProtocolError::new(
                "SERVER_ERROR read-only replica",
                BinaryStatus::TemporaryFailure,
            ),
            WriteError::DiskFailing | WriteError::JournalBusy => ProtocolError::DISK_FAILING,
            WriteError::NoMemory
            | WriteError::MemoryPinned
            | WriteError::FlashBusy
            | WriteError::OnFlash => ProtocolError::NO_MEMORY,
        })
    }
}

impl From<WriteFailure> for ProtocolError {
    fn from(failure: WriteFailure) -> Self {
        match failure {
            WriteFailure::Unmet(Unmet::NotStored) => {
                Self::new("NOT_STORED", BinaryStatus::NotStored)
            }
            WriteFailure::Unmet(Unmet::Exists) => Self::new("EXISTS", BinaryStatus::Exists),
            WriteFailure::Unmet(Unmet::NotFound) => Self::new("NOT_FOUND", BinaryStatus::NotFound),
            WriteFailure::Error(error) => error,
        }
    }
}

/// The status of a binary response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryStatus {
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    InvalidArguments = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    AuthError = 0x20,
    AuthContinue = 0x21,
    UnknownCommand = 0x81,
    NoMemory = 0x82,
    TemporaryFailure = 0x86,
}

impl BinaryStatus {
    /// Returns the text that a binary response with this status carries.
    pub(super) fn message(self) -> &'static str {
        match self {
            Self::Success | Self::AuthContinue => "",
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::InvalidArguments => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotNumeric => "Non-numeric server-side value for incr or decr",
            Self::AuthError => "Auth failure.",
            Self::UnknownCommand => "Unknown command",
            Self::NoMemory => "Out of memory",
            Self::TemporaryFailure => "Temporary failure",
        }
    }
}
