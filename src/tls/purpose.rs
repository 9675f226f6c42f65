//! What a certificate in a CA file is trusted for, by the settings that `openssl x509 -addtrust` and
//! `-addreject` append to it.

use super::der;

/// The DER tags of the lists of trusted and of rejected purposes. Settings with other tags only
/// name the certificate.
const TRUSTED: u8 = 0x30;
const REJECTED: u8 = 0xa0;

/// The object identifier of anyExtendedKeyUsage.
const ANY_PURPOSE: &[u8] = &[0x55, 0x1d, 0x25, 0];

/// Which end of a connection is being checked.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Client,
    Server,
}

impl Purpose {
    /// Returns the name that `openssl` uses for the purpose.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Client => "clientAuth",
            Self::Server => "serverAuth",
        }
    }

    fn identifier(self) -> &'static [u8] {
        match self {
            Self::Client => &[0x2b, 6, 1, 5, 5, 7, 3, 2],
            Self::Server => &[0x2b, 6, 1, 5, 5, 7, 3, 1],
        }
    }

    /// Whether the trust `settings` that follow a certificate allow this purpose. Empty settings
    /// allow every purpose, and malformed settings allow none.
    pub(super) fn is_allowed_by(self, settings: &[u8]) -> bool {
        let is_among = |list: &[u8]| {
            let covers =
                |it: &der::Element| [self.identifier(), ANY_PURPOSE].contains(&it.contents);
            der::elements(list).map(|purposes| purposes.iter().any(covers))
        };
        let allows = |setting: &der::Element<'_>| match setting.tag {
            TRUSTED => is_among(setting.contents) == Some(true),
            REJECTED => is_among(setting.contents) == Some(false),
            _ => true,
        };
        let parsed = der::split(settings).and_then(|(all, _)| der::elements(all.contents));
        settings.is_empty() || parsed.is_some_and(|all| all.iter().all(allows))
    }
}
