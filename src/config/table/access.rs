//! Who may connect, and what they may do.

use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::Result;

use crate::config::auth_file::{self, Credential};
use crate::config::sasl;
use crate::config::setting::{Setting, extended, flag};
use crate::config::show::UNSET;
use crate::config::values::delimiter;

/// The byte that ends a key's prefix for `stats detail`, unless `-D` gives another.
pub const DEFAULT_PREFIX_DELIMITER: u8 = b':';

/// Which commands clients may use.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub flush: bool,
    pub dump: bool,
    pub watch: bool,
    /// The byte that ends a key's prefix, if `-D` was given. `-D` also turns `stats detail` on from
    /// the start.
    pub prefix_delimiter: Option<u8>,
    pub shutdown: bool,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            flush: true,
            dump: true,
            watch: true,
            prefix_delimiter: None,
            shutdown: false,
        }
    }
}

/// Where the logins come from.
#[derive(Clone, Debug, Default)]
pub struct LoginSettings {
    pub auth_file: Option<PathBuf>,
    /// The password file that the environment names for `-S`.
    pub sasl_file: Option<PathBuf>,
    /// The logins that both files held at start, in their order. This is empty exactly when no
    /// login is needed.
    pub credentials: Vec<Credential>,
}

impl LoginSettings {
    /// Reads the logins that the files hold now. Fails if a file has no login.
    pub fn read(&self) -> Result<Vec<Credential>> {
        let own = self.auth_file.as_deref().map(auth_file::read);
        let sasl = self.sasl_file.as_deref().map(sasl::read_logins);
        let (own, sasl) = (own.transpose()?, sasl.transpose()?);
        Ok(own.into_iter().chain(sasl).flatten().collect())
    }
}

/// Returns the rows for logins and forbidden commands.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        flag('Y', "auth-file", "Require a login from this file of `user:password` lines, in the text protocol or by SASL PLAIN")
            .protects()
            .path("FILE", |to, path| to.config.logins.auth_file = Some(path))
            .default(UNSET)
            .shows("auth_enabled_ascii", |c| !c.logins.credentials.is_empty())
            .shows("auth_enabled_sasl", |c| !c.logins.credentials.is_empty())
            .shows_privately("auth_users", |c| c.logins.credentials.len()),
        flag('S', "enable-sasl", "Require a login from the file of `user@host:password` lines that the variable `MEMCACHED_SASL_PWDB` names")
            .protects()
            .switch(|to| to.sasl = true),
        flag('A', "enable-shutdown", "Allow the `shutdown` command")
            .switch(|to| to.config.rules.shutdown = true)
            .shows("shutdown_command", |c| c.rules.shutdown),
        flag('F', "disable-flush-all", "Refuse `flush_all` and `flush_prefix`")
            .protects()
            .switch(|to| to.config.rules.flush = false)
            .shows("flush_enabled", |c| c.rules.flush),
        flag('X', "disable-dumping", "Refuse the commands that show keys or clients: the dumps, `watch`, and `stats detail`, `hotkeys`, `prefixes` and `clients`")
            .protects()
            .switch(|to| to.config.rules.dump = false)
            .shows("dump_enabled", |c| c.rules.dump),
        flag('W', "disable-watch", "Refuse `watch`")
            .protects()
            .switch(|to| to.config.rules.watch = false)
            .shows("watch_enabled", |c| c.rules.watch),
        flag('D', "prefix-delimiter", "Count requests by the prefix of their keys from the start, as after `stats detail on`; a prefix ends at this character")
            .value("CHAR", delimiter, |to, byte| to.config.rules.prefix_delimiter = Some(byte))
            .shows("stat_key_prefix", |c| [c.rules.prefix_delimiter.unwrap_or(DEFAULT_PREFIX_DELIMITER)].escape_ascii().to_string()),
        flag('C', "disable-cas", "Turn compare-and-swap off")
            .switch(|to| to.config.store.cas = false)
            .shows("cas_enabled", |c| c.store.cas),
        extended("sock_cookie_id", "Mark the TCP and UDP sockets of `-l` with this number (`SO_MARK`), for firewall and routing rules; 0 is none. It takes root or `CAP_NET_ADMIN`, and without either the server warns and marks nothing")
            .protects()
            .integer("MARK", 0..=u32::MAX, |to, mark| to.config.network.socket_mark = NonZeroU32::new(mark)),
    ]
}
