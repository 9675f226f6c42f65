//! The table of settings, which declares every flag and every option of `-o` once, in the order of
//! the help. Each section has a file with its rows, the struct that the rows fill, and the
//! defaults.
//!
//! After a change, `UPDATE_DOCS=1 cargo test --lib reference` rewrites the manual's tables.

mod access;
mod commands;
mod compatibility;
mod eviction;
mod flash;
mod memory;
mod network;
mod persistence;
mod process;
mod tls;
mod warm;

use std::sync::LazyLock;

pub use self::access::{DEFAULT_PREFIX_DELIMITER, LoginSettings, Rules};
pub use self::eviction::Policy;
pub use self::flash::{FlashPolicy, FlashSettings};
pub use self::memory::{MemorySettings, StoreOptions};
pub use self::network::{IoChoice, NetworkSettings};
pub use self::persistence::{PersistenceSettings, SyncPolicy};
pub use self::process::ProcessSettings;
pub use self::tls::{TlsSettings, TlsVersion};
pub use self::warm::{SourceAddress, WarmSettings};
use super::setting::{Name, Setting};

/// The flag whose value is a list of further options.
pub(super) const EXTENDED: Name = Name::Flag('o', "extended");

/// The settings under one heading of the help and of the manual.
pub(super) struct SettingSection {
    pub title: &'static str,
    pub settings: Vec<Setting>,
}

/// Returns the whole table, section by section.
pub(super) fn sections() -> &'static [SettingSection] {
    static TABLE: LazyLock<Vec<SettingSection>> = LazyLock::new(|| {
        let section = |title, settings| SettingSection { title, settings };
        vec![
            section("Options", commands::settings()),
            // `stats settings` follows this order too, and starts with `maxbytes` as memcached's does.
            section("Memory", memory::settings()),
            section("Network", network::settings()),
            section("Eviction", eviction::settings()),
            section("Flash", flash::settings()),
            section("Access", access::settings()),
            section("TLS", tls::settings()),
            section("Persistence and replication", persistence::settings()),
            section("Warming", warm::settings()),
            section("Process", process::settings()),
            section("Accepted with no effect", compatibility::ignored()),
            section("Refused", compatibility::refused()),
        ]
    });
    &TABLE
}

/// Returns every row of the table.
pub(super) fn settings() -> impl Iterator<Item = &'static Setting> {
    sections().iter().flat_map(|section| &section.settings)
}

/// Returns the row for the option of `-o` that is called `name`.
pub(super) fn extended(name: &str) -> Option<&'static Setting> {
    settings().find(|setting| match setting.name {
        Name::Extended(known) => known == name,
        Name::Family(start) => name.starts_with(start),
        Name::Flag(..) | Name::Long(_) | Name::Word => false,
    })
}
