//! The settings that say where the cache is kept. The successor goes on with the predecessor's files as
//! they are, so these settings cannot change in an upgrade.

use std::path::Path;

use anyhow::{Result, bail};

use crate::config::Config;
use crate::handover::OptionValue;

/// Returns the settings that say where the cache is kept, as names and values. The old and the new
/// process compare these strings, so every release must spell them in the same way.
pub fn settings(config: &Config) -> Vec<OptionValue> {
    let (persistence, flash) = (&config.persistence, &config.flash);
    let path = |path: &Path| {
        let absolute = std::path::absolute(path).unwrap_or_default();
        absolute.components().as_path().display().to_string()
    };
    let mut settings = vec![
        ("--data-dir", persistence.data_dir.as_deref().map(path)),
        ("-e", persistence.memory_file.as_deref().map(path)),
        ("--journal", persistence.journal.map(|_| "on".to_owned())),
    ];
    if !flash.files.is_empty() {
        let files = flash
            .files
            .iter()
            .map(|file| format!("{}:{}", path(&file.path), file.bytes));
        // `ext_page_size` and `-I` decide how the flash files are cut into segments.
        settings.extend([
            ("ext_path", Some(Vec::from_iter(files).join(","))),
            ("ext_page_size", Some(flash.page_bytes.to_string())),
            ("-I", Some(config.store.max_value_bytes.to_string())),
        ]);
    }
    let setting = |(name, value): (&str, Option<String>)| {
        let name = name.to_owned();
        value.map(|value| OptionValue { name, value })
    };
    settings.into_iter().filter_map(setting).collect()
}

/// Fails with the name of the first setting in which `config` differs from the predecessor's.
pub fn ensure_unchanged(config: &Config, before: &[OptionValue]) -> Result<()> {
    let now = settings(config);
    let is_shared = |setting: &&OptionValue| now.contains(setting) && before.contains(setting);
    if let Some(OptionValue { name, .. }) = now.iter().chain(before).find(|it| !is_shared(it)) {
        bail!("{name} has changed, which needs a restart");
    }
    Ok(())
}
