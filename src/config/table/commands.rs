//! The flags that name further options, or that choose an action other than serving.

use crate::config::listen::ProbeTarget;
use crate::config::setting::{Setting, flag, long, word};
use crate::config::task::ProgramAction;

/// Returns the rows for the program's action, and for where its other options are.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        long("config", "Read options from a file in the format of `/etc/memcached.conf` or `/etc/sysconfig/memcached`; flags override it")
            .protects()
            .path("FILE", |to, path| to.config_file = Some(path)),
        long("check-config", "Check for errors that would stop the server from starting, print the effective settings and exit")
            .switch(|to| to.task = ProgramAction::Check),
        long("probe", "Exit with 0 if a server answers at this `host:port`, port or socket path, and with 1 if none does within 3 seconds")
            .value("ADDR", ProbeTarget::parse, |to, target| to.task = ProgramAction::Probe(target)),
        // This row has no action: `command_line` splits the list, and looks up each entry.
        flag('o', "extended", "Extended options, separated by commas; may be repeated")
            .takes("NAME[=VALUE]"),
        long("generate", "Print the man page or shell completions and exit")
            .choice("WHAT", |to, artifact| to.task = ProgramAction::Generate(artifact)),
        flag('i', "license", "Print the licence and exit")
            .switch(|to| to.task = ProgramAction::License),
        word("A word that belongs to no flag is ignored with a warning, as in `args: [memcached, -m 64]`")
            .path("WORD", |to, word| to.config.warn(format!("'{}' belongs to no flag, and is ignored", word.display()))),
    ]
}
