//! Keeps the tables of docs/configuration.md the same as the table of settings.

use std::collections::HashSet;

use crate::config::setting::{Name, OptionEffect, Setting};
use crate::config::table::{self, SettingSection};

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/configuration.md");
const END: &str = "<!-- end of generated table -->";

/// Returns the option as the manual writes it, with all its names and its value.
fn usage(setting: &Setting) -> String {
    let value = match &setting.choices[..] {
        [] => setting.placeholder.map(str::to_owned),
        choices => Some(choices.join("\\|")),
    };
    let after = |joint| {
        value
            .as_ref()
            .map(|value| format!("{joint}{value}"))
            .unwrap_or_default()
    };
    match setting.name {
        Name::Flag(_, "") | Name::Long(_) => format!("`{}{}`", setting.name, after(' ')),
        Name::Word => "any other word".to_owned(),
        Name::Flag(letter, name) => format!("`-{letter}`, `--{name}{}`", after(' ')),
        Name::Extended(_) | Name::Family(_) => format!("`{}{}`", setting.name, after('=')),
    }
}

fn markdown(section: &SettingSection) -> String {
    let acts = |setting: &Setting| matches!(setting.effect, OptionEffect::Acts(_));
    if !section.settings.iter().any(acts) {
        let rows = section
            .settings
            .chunk_by(|a, b| a.help == b.help)
            .map(|alike| {
                let names: Vec<_> = alike.iter().map(usage).collect();
                format!("| {} | {} |\n", names.join(", "), alike[0].help)
            });
        return format!(
            "| option | why |\n| --- | --- |\n{}",
            rows.collect::<String>()
        );
    }
    let rows = section.settings.iter().map(|setting| {
        let default = setting
            .stated_default()
            .map(|default| format!("{default} "));
        let (usage, default) = (usage(setting), default.unwrap_or_default());
        format!("| {usage} | {default}| {} |\n", setting.help)
    });
    let rows: String = rows.collect();
    format!("| option | default | meaning |\n| --- | --- | --- |\n{rows}")
}

#[test]
fn the_manual_has_every_option_as_it_is_declared() {
    let page = std::fs::read_to_string(PAGE).unwrap();
    let mut fresh = page.clone();
    for section in table::sections() {
        let mark = format!("<!-- generated table: {} -->\n", section.title);
        let start = fresh
            .find(&mark)
            .unwrap_or_else(|| panic!("{PAGE} lacks {mark}"))
            + mark.len();
        let end = start + fresh[start..].find(END).unwrap();
        fresh.replace_range(start..end, &format!("\n{}\n", markdown(section)));
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PAGE, &fresh).unwrap();
    }
    assert!(
        std::fs::read_to_string(PAGE).unwrap() == fresh,
        "docs/configuration.md is stale; run: UPDATE_DOCS=1 cargo test --lib reference"
    );
}

#[test]
fn no_option_and_no_reported_name_is_declared_twice() {
    let mut seen = HashSet::new();
    for setting in table::settings() {
        assert!(seen.insert(setting.name.to_string()), "{}", setting.name);
        for (name, _) in &setting.reports {
            assert!(seen.insert((*name).to_owned()), "{name}");
        }
    }
}
