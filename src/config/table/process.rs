//! The process around the server: its user, its log and its supervisor.

use crate::config::setting::{Setting, flag, long};

/// The settings for the process.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        flag('d', "daemon", "Run in the background; the command returns once the server is ready, or with its error")
            .switch(|to| to.config.daemon = true)
            .shows_privately("daemon", |c| c.daemon),
        flag('P', "pidfile", "Write the process id to this file once the server answers, with or without `-d`; a symbolic link is refused")
            .path("FILE", |to, path| to.config.pid_file = Some(path))
            .shows_privately("pidfile", |c| c.pid_file.clone()),
        long("logfile", "Append the log to this file instead of standard error; a daemon without one drops its log after the start, unless `-v` is given")
            .path("FILE", |to, path| to.config.log_file = Some(path))
            .shows_privately("logfile", |c| c.log_file.clone()),
        long("supervised", "Leave `-d`, `-P` and the log file to a supervisor such as systemd: ignore them wherever they are given")
            .switch(|to| to.supervised = true),
        flag('u', "user", "When started as root, become this user and drop all other groups once the ports are bound; the Unix socket becomes the user's")
            .protects()
            .value("USER", |name| Ok(name.to_owned()), |to, name| to.config.user = Some(name))
            .shows_privately("user", |c| c.user.clone()),
        long("group", "With `-u`, take this group instead of the user's own")
            .protects()
            .value("GROUP", |name| Ok(name.to_owned()), |to, name| to.config.group = Some(name))
            .shows_privately("group", |c| c.group.clone()),
        flag('r', "enable-coredumps", "Allow core dumps of the largest size permitted; with `-d`, also stay in the current directory")
            .switch(|to| to.config.core_dumps = true)
            .shows_privately("coredumps", |c| c.core_dumps),
        flag('v', "verbose", "Log more; `-vv` also prints the size classes")
            .switch(|to| to.config.verbosity = to.config.verbosity.saturating_add(1))
            .adds_up()
            .shows_live("verbosity", |live| live.verbosity),
    ]
}
