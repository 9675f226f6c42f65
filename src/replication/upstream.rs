//! How a replica reaches its primary: the connection, TLS, the login and the request for the stream.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::status::FailureCause;
use crate::config::Config;
use crate::persist::frame::{FULL_BYTES, FormatError, FormatVersion, FrameReader};
use crate::tls::TlsClient;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The connection is given up after this long without a byte. A primary sends many heartbeats in
/// this time.
const SILENCE: Duration = Duration::from_secs(5);
const MAX_LINE_BYTES: u64 = 256;

/// Why a connection to the primary has ended, or could not be made.
#[derive(Debug)]
pub struct LinkFailure {
    pub cause: FailureCause,
    /// The text for the log, with advice for the operator if there is any.
    pub reason: String,
}

impl LinkFailure {
    /// Creates a failure from an error or a message.
    pub fn new(cause: FailureCause, reason: impl std::fmt::Display) -> Self {
        let reason = format!("{reason:#}");
        Self { cause, reason }
    }

    /// Returns the failure for a connection that the primary has closed.
    pub fn closed() -> Self {
        Self::new(FailureCause::Closed, "the connection has closed")
    }
}

impl From<io::Error> for LinkFailure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::WouldBlock => {
                let seconds = SILENCE.as_secs();
                Self::new(
                    FailureCause::Silent,
                    format!("it has been silent for {seconds} s"),
                )
            }
            // This is how TLS reports an alert, such as the refusal of this server's certificate.
            io::ErrorKind::InvalidData => Self::new(FailureCause::Tls, error),
            _ => Self::new(FailureCause::Closed, error),
        }
    }
}

impl From<FormatError> for LinkFailure {
    fn from(error: FormatError) -> Self {
        match error {
            FormatError::Torn(_) => Self::closed(),
            FormatError::Io(error) => error.into(),
            FormatError::Damaged(_) | FormatError::Foreign | FormatError::Version(_) => {
                Self::new(FailureCause::Damaged, format!("its stream {error}"))
            }
        }
    }
}

/// A socket, with or without TLS.
pub trait PrimarySocket: Read + Write {}
impl<T: Read + Write> PrimarySocket for T {}

type PrimaryConnection = BufReader<Box<dyn PrimarySocket>>;

/// Resolves `address`, and connects to the first of the resulting addresses that answers.
pub fn connect(address: &str) -> Result<TcpStream, LinkFailure> {
    let unresolved = |error| LinkFailure::new(FailureCause::Unresolved, error);
    let mut socket = Err(unresolved(anyhow!("the name has no address")));
    for address in (address.to_socket_addrs()).map_err(|error| unresolved(error.into()))? {
        socket = socket.or_else(|_| {
            TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)
                .map_err(|error| LinkFailure::new(FailureCause::Unreachable, error))
        });
    }
    let socket = socket?;
    socket.set_read_timeout(Some(SILENCE))?;
    socket.set_write_timeout(Some(SILENCE))?;
    Ok(socket)
}

/// The login and the TLS settings with which a replica connects to its primary.
#[derive(Default)]
pub struct Credentials {
    /// User and password.
    login: Option<(Vec<u8>, Vec<u8>)>,
    tls: Option<TlsClient>,
}

impl Credentials {
    /// Loads the credentials from the server's own settings. A replica logs in as the first of its
    /// own users.
    pub fn load(config: &Config) -> Result<Self> {
        let login = config.logins.credentials.first();
        Ok(Self {
            login: login.map(|login| (login.user.clone(), login.password.clone())),
            tls: config.tls.clone().map(TlsClient::load).transpose()?,
        })
    }

    /// Logs in to the primary at `address`, and asks for the stream from `offset` in the run
    /// `run_id`. The primary sends a full copy if it cannot resume from there. The stream may be in
    /// any format version up to `version`.
    pub fn open_stream(
        &self,
        (address, socket): (&str, TcpStream),
        (run_id, offset): (u64, u64),
        version: FormatVersion,
    ) -> Result<FrameReader<PrimaryConnection>, LinkFailure> {
        let mut wire = self.log_in(address, socket)?;
        let request = format!("replica sync {run_id} {offset}");
        let offer = format!("{request} {}\r\n", version as u32);
        let mut answer = ask(&mut wire, offer.as_bytes())?;
        // A primary that knows only version 1 rejects the extra word, so ask again without the
        // version.
        if answer == "ERROR" {
            answer = ask(&mut wire, format!("{request}\r\n").as_bytes())?;
        }
        match &*answer {
            "OK" => Ok(FrameReader::open(wire)?),
            _ => Err(refusal(&answer)),
        }
    }

    fn log_in(&self, address: &str, socket: TcpStream) -> Result<PrimaryConnection, LinkFailure> {
        let wire: Box<dyn PrimarySocket> = match &self.tls {
            Some(tls) => Box::new(
                (tls.connect(address, socket))
                    .map_err(|error| LinkFailure::new(FailureCause::Tls, error))?,
            ),
            None => Box::new(socket),
        };
        let mut wire = BufReader::with_capacity(FULL_BYTES, wire);
        if let Some((user, password)) = &self.login {
            let line = format!("set login 0 0 {}\r\n", user.len() + 1 + password.len());
            let request = [line.as_bytes(), user, b" ", password, b"\r\n"].concat();
            let answer = ask(&mut wire, &request)?;
            if answer != "STORED" {
                let reason = format!("cannot log in: it answered \"{answer}\"");
                return Err(LinkFailure::new(FailureCause::Login, reason));
            }
        }
        Ok(wire)
    }
}

/// Sends a request, and returns the line of the reply with any unprintable bytes escaped.
fn ask(wire: &mut PrimaryConnection, request: &[u8]) -> Result<String, LinkFailure> {
    wire.get_mut().write_all(request)?;
    wire.get_mut().flush()?;
    let mut line = Vec::new();
    match wire.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? {
        0 => Err(LinkFailure::closed()),
        _ => Ok(line.trim_ascii_end().escape_ascii().to_string()),
    }
}

fn refusal(answer: &str) -> LinkFailure {
    let reason = format!("it answered \"{answer}\"");
    if answer.ends_with("not following its own primary") {
        let advice = "If the servers follow each other, send `replica promote` to one of them";
        LinkFailure::new(FailureCause::NoPrimary, format!("{reason}. {advice}"))
    } else if answer.ends_with("unauthenticated") {
        LinkFailure::new(FailureCause::Login, reason)
    } else {
        LinkFailure::new(FailureCause::Refused, reason)
    }
}
