//! `-u`: giving up root for good.

use std::os::unix::fs::lchown;

use anyhow::{Context, Result};
use nix::sys::prctl::set_dumpable;
use nix::unistd::{Uid, User, geteuid, setgid, setgroups, setuid};

use crate::config::Config;

/// Becomes the user of `-u`, with that user's primary group and no other. Warns when the process
/// stays root without being asked to, and when it is not root and so cannot switch.
pub(crate) fn switch_user(config: &Config) -> Result<()> {
    let current = geteuid();
    let Some(name) = &config.user else {
        if current.is_root() {
            log::warn!("running as root; add -u USER to give up root once the ports are bound");
        }
        return Ok(());
    };
    let user = find_user(name);
    if !current.is_root() {
        if !user.is_ok_and(|user| user.uid == current) {
            log::warn!("-u {name} has no effect: only root can become another user");
        }
        return Ok(());
    }
    let user = user?;
    if user.uid.is_root() {
        return Ok(());
    }
    // memcached makes its socket as the user, and -a is written with that owner and group in mind.
    if let Some(socket) = &config.unix_socket {
        lchown(socket, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
            .with_context(|| format!("cannot give {} to the user {name}", socket.display()))?;
    }
    // The user id goes last, since the other two calls need root.
    setgroups(&[])
        .and_then(|()| setgid(user.gid))
        .and_then(|()| setuid(user.uid))
        .with_context(|| format!("cannot become the user {name}"))?;
    // The kernel turns core dumps off when the user changes.
    if config.core_dumps {
        set_dumpable(true).context("-r cannot allow core dumps")?;
    }
    Ok(())
}

/// Looks a user up by name, or else by number.
fn find_user(name: &str) -> Result<User> {
    let user = match (User::from_name(name), name.parse()) {
        (Ok(None), Ok(id)) => User::from_uid(Uid::from_raw(id)),
        (by_name, _) => by_name,
    };
    user.with_context(|| format!("cannot look up the user {name}"))?
        .with_context(|| format!("-u {name}: there is no such user"))
}
