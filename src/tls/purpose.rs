//! What a certificate in a CA file is trusted for, by the settings that `openssl x509 -addtrust` and
//! `-addreject` append to it.

use super::der;

/// The tags of the lists of purposes. The other settings are names.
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
    /// What `openssl` calls it.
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

    /// Whether the `settings` behind a certificate allow this. Those that cannot be read do not.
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
