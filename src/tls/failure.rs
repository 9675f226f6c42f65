//! Why a handshake failed, in words that an operator can act on, and the log of such failures.

use std::collections::HashMap;
use std::fmt;
use std::mem::{Discriminant, discriminant};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustls::{AlertDescription, CertificateError, Error, InvalidMessage};

use super::trust::webpki_error;
use crate::sync::lock;

/// How many lines each cause may log in one `PERIOD`. Each cause has its own limit, so that one
/// noisy peer cannot hide a different cause.
const LINES_PER_PERIOD: u32 = 5;
const PERIOD: Duration = Duration::from_secs(60);

/// The cause of a failed handshake. It is displayed as a sentence about the peer, which quotes
/// nothing that the peer has sent.
#[derive(Debug)]
pub(super) enum HandshakeError {
    NotTls,
    Unfinished,
    TooLong,
    NoCertificate,
    Version1,
    UnknownIssuer,
    UnlistedAuthority,
    Expired,
    NotYetValid,
    WrongName,
    WrongPurpose,
    UnsupportedAlgorithm,
    /// The peer has refused this server, with this alert.
    Alert(AlertDescription),
    Other(Error),
}

impl From<&Error> for HandshakeError {
    fn from(error: &Error) -> Self {
        let known = match error {
            Error::InvalidMessage(InvalidMessage::InvalidContentType) => Some(Self::NotTls),
            Error::NoCertificatesPresented => Some(Self::NoCertificate),
            Error::AlertReceived(alert) => Some(Self::Alert(*alert)),
            Error::InvalidCertificate(error) => Self::of_certificate(error),
            _ => None,
        };
        known.unwrap_or_else(|| Self::Other(error.clone()))
    }
}

impl HandshakeError {
    fn of_certificate(error: &CertificateError) -> Option<Self> {
        use CertificateError as E;
        Some(match error {
            E::UnknownIssuer => Self::UnknownIssuer,
            E::ExpiredContext { .. } => Self::Expired,
            E::NotValidYetContext { .. } => Self::NotYetValid,
            E::NotValidForNameContext { .. } => Self::WrongName,
            E::InvalidPurposeContext { .. } => Self::WrongPurpose,
            E::UnsupportedSignatureAlgorithmContext { .. }
            | E::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
                Self::UnsupportedAlgorithm
            }
            _ => match webpki_error(error)? {
                webpki::Error::UnsupportedCertVersion => Self::Version1,
                webpki::Error::CaUsedAsEndEntity => Self::UnlistedAuthority,
                _ => return None,
            },
        })
    }
}

impl fmt::Display for HandshakeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotTls => "it does not speak TLS",
            Self::Unfinished => "it left or ran out of time before the end",
            Self::TooLong => "its handshake is too long",
            Self::NoCertificate => "it showed no certificate, and one is required",
            Self::Version1 => {
                "its certificate is of X.509 version 1, which cannot be checked. Reissue it as \
                 version 3: add `-extfile <(echo subjectAltName=DNS:NAME)` to `openssl x509 -req`"
            }
            Self::UnknownIssuer => "its certificate is not from an authority in ssl_ca_cert",
            Self::UnlistedAuthority => {
                "its certificate is marked as an authority's, as self-signed ones are, and is not \
                 in ssl_ca_cert or has name constraints. Add it there, or reissue it with \
                 basicConstraints=CA:FALSE"
            }
            Self::Expired => "its certificate has expired",
            Self::NotYetValid => "its certificate is not valid yet",
            Self::WrongName => {
                "its certificate does not name this host. Reissue it with the host in \
                 subjectAltName; the common name does not count"
            }
            Self::WrongPurpose => {
                "its certificate's extendedKeyUsage lacks clientAuth for a client, \
                 or serverAuth for a primary"
            }
            Self::UnsupportedAlgorithm => {
                "its certificate has an unsupported type of key or signature, such as SHA-1"
            }
            Self::Alert(alert) => return write!(f, "it refused us with the alert {alert:?}"),
            Self::Other(error) => return error.fmt(f),
        })
    }
}

impl std::error::Error for HandshakeError {}

/// Logs the failed handshakes of all threads, at a limited rate.
#[derive(Default)]
pub(super) struct FailureLog {
    periods: Mutex<HashMap<Discriminant<HandshakeError>, Period>>,
}

/// The counts of one cause in the current period.
struct Period {
    began: Instant,
    lines: u32,
    /// The failures that have not been logged since the last line.
    unlogged: u64,
}

impl FailureLog {
    /// Logs a failure, or counts it for the next line about its cause.
    pub(super) fn report(&self, client: Option<SocketAddr>, error: &HandshakeError) {
        let Some(unlogged) = self.admit(error, Instant::now()) else {
            return;
        };
        let client = client.map_or("a client".to_owned(), |address| address.to_string());
        let more = match unlogged {
            0 => String::new(),
            _ => format!(" ({unlogged} more like it were not logged)"),
        };
        log::warn!("TLS handshake with {client} failed: {error}{more}");
    }

    /// Returns `None` if this failure must not be logged. Otherwise returns how many failures with
    /// the same cause have been left out since the last line.
    fn admit(&self, error: &HandshakeError, now: Instant) -> Option<u64> {
        let mut periods = lock(&self.periods);
        let period = periods.entry(discriminant(error)).or_insert(Period {
            began: now,
            lines: 0,
            unlogged: 0,
        });
        if now.duration_since(period.began) >= PERIOD {
            (period.began, period.lines) = (now, 0);
        }
        if period.lines == LINES_PER_PERIOD {
            period.unlogged += 1;
            return None;
        }
        period.lines += 1;
        Some(std::mem::take(&mut period.unlogged))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cause_has_its_own_limit_and_the_next_period_tells_what_was_left_out() {
        let (log, start) = (FailureLog::default(), Instant::now());
        let admit = |at| log.admit(&HandshakeError::NotTls, at);
        assert_eq!((0..100).filter_map(|_| admit(start)).count(), 5);
        assert_eq!(admit(start + PERIOD / 2), None);
        assert_eq!(log.admit(&HandshakeError::Version1, start), Some(0));
        assert_eq!(admit(start + PERIOD), Some(96));
        assert_eq!(admit(start + PERIOD), Some(0));
    }
}
