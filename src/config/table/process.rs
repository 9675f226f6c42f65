//! The process around the server: its user, its log and its supervisor.

use std::path::PathBuf;

use crate::config::setting::{Setting, flag, long};

/// The settings for the process. Only the `ringcached` program acts on them, and an embedded server
/// does not.
#[derive(Clone, Debug, Default)]
pub struct ProcessSettings {
    /// Whether to run in the background. If so, every path in the settings is absolute, because a
    /// daemon changes its working directory.
    pub daemon: bool,
    pub pid_file: Option<PathBuf>,
    pub log_file: Option<PathBuf>,
    pub verbosity: u8,
    pub user: Option<String>,
    /// The group to run as, instead of the user's primary group.
    pub group: Option<String>,
    pub core_dumps: bool,
    /// Whether a supervisor starts the server again when it ends.
    pub is_supervised: bool,
}

/// Returns the rows for the process.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        flag('d', "daemon", "Run in the background; the command returns once the server is ready, or with its error")
            .switch(|to| to.config.process.daemon = true)
            .shows_privately("daemon", |c| c.process.daemon),
        flag('P', "pidfile", "Write the process id to this file once the server answers, with or without `-d`; if the file cannot be written or is a symbolic link, the server warns and still starts")
            .path("FILE", |to, path| to.config.process.pid_file = Some(path))
            .shows_privately("pidfile", |c| c.process.pid_file.clone()),
        long("logfile", "Append the log to this file instead of standard error; a daemon without one drops its log after the start, unless `-v` is given")
            .path("FILE", |to, path| to.config.process.log_file = Some(path))
            .shows_privately("logfile", |c| c.process.log_file.clone()),
        long("supervised", "Ignore `-d`, `-P` and `--logfile` wherever they are given, because a supervisor such as systemd handles them")
            .switch(|to| to.config.process.is_supervised = true),
        flag('u', "user", "When started as root, become this user and drop all other groups once the ports are bound; the Unix socket becomes the user's, and in a setgid folder keeps that folder's group")
            .protects()
            .value("USER", |name| Ok(name.to_owned()), |to, name| to.config.process.user = Some(name))
            .shows_privately("user", |c| c.process.user.clone()),
        long("group", "With `-u`, take this group instead of the user's own")
            .protects()
            .value("GROUP", |name| Ok(name.to_owned()), |to, name| to.config.process.group = Some(name))
            .shows_privately("group", |c| c.process.group.clone()),
        flag('r', "enable-coredumps", "Allow core dumps of the largest size permitted; with `-d`, also stay in the current directory")
            .switch(|to| to.config.process.core_dumps = true)
            .shows_privately("coredumps", |c| c.process.core_dumps),
        flag('v', "verbose", "Log more; `-vv` also prints the size classes")
            .switch(|to| to.config.process.verbosity = to.config.process.verbosity.saturating_add(1))
            .adds_up()
            .shows_live("verbosity", |live| live.verbosity),
    ]
}
