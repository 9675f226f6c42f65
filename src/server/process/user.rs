//! `-u`: giving up root for good.

use std::os::unix::fs::{MetadataExt, lchown};
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::sys::prctl::set_dumpable;
use nix::unistd::{
    Gid, Group, Uid, User, getegid, geteuid, seteuid, setfsuid, setgid, setgroups, setuid,
};

use crate::config::Config;
use crate::disk::folder_of;
use crate::host;

/// The user and the one group that the server is to run as.
pub(crate) struct UserAccount {
    name: String,
    uid: Uid,
    gid: Gid,
}

/// Becomes the user of `-u`, and hands the files of Unix sockets to that user.
pub(crate) fn switch_user(config: &Config, socket_files: &[PathBuf]) -> Result<()> {
    let Some(account) = UserAccount::find(config)? else {
        return Ok(());
    };
    // memcached creates its socket after changing its user, so operators choose the mode of `-a`
    // with that owner and group in mind.
    for socket in socket_files {
        let UserAccount { name, uid, gid } = &account;
        // A file that is made in a setgid folder has the folder's group, whoever makes it.
        let folder = folder_of(socket).metadata();
        let keeps_group = folder.is_ok_and(|it| it.mode() & libc::S_ISGID != 0);
        lchown(
            socket,
            Some(uid.as_raw()),
            (!keeps_group).then_some(gid.as_raw()),
        )
        .with_context(|| format!("cannot give {} to the user {name}", socket.display()))?;
    }
    account.open_page_map()?;
    account.assume()?;
    // The kernel turns core dumps off when the user changes.
    if config.process.core_dumps {
        set_dumpable(true).context("-r cannot allow core dumps")?;
    }
    Ok(())
}

impl UserAccount {
    /// Returns the account to switch to, or `None` if the process keeps its identity. Warns if the
    /// process stays root without being asked to, or cannot switch because it is not root.
    pub(crate) fn find(config: &Config) -> Result<Option<Self>> {
        let current = geteuid();
        let Some(name) = config.process.user.clone() else {
            if current.is_root() {
                log::warn!("running as root; add -u USER to give up root once the ports are bound");
            }
            return Ok(None);
        };
        let user = find_user(&name);
        if !current.is_root() {
            match user {
                Ok(user) if user.uid == current => {}
                Ok(_) => log::warn!("-u {name} has no effect: only root can become another user"),
                Err(error) => log::warn!("-u {name} has no effect, and root would fail on {error}"),
            }
            let is_other = |name: &&String| !find_group(name).is_ok_and(|gid| gid == getegid());
            if let Some(name) = config.process.group.as_ref().filter(is_other) {
                log::warn!("--group {name} has no effect: only root can take another group");
            }
            return Ok(None);
        }
        let User { uid, gid, .. } = user?;
        let group = config
            .process
            .group
            .as_deref()
            .map(find_group)
            .transpose()?;
        let changes = !uid.is_root() || group.is_some();
        let gid = group.unwrap_or(gid);
        Ok(changes.then_some(Self { name, uid, gid }))
    }

    /// Opens `/proc/self/pagemap` before the change of user, after which that file belongs to root.
    /// The file is opened without root's capabilities, because with them it would reveal physical
    /// addresses.
    fn open_page_map(&self) -> Result<()> {
        let root = geteuid();
        if seteuid(self.uid).is_ok() {
            setfsuid(root);
            host::open_page_map();
        }
        seteuid(root).with_context(|| format!("cannot become the user {}", self.name))
    }

    /// Switches every thread of the process to this user and group, with no supplementary groups.
    pub(crate) fn assume(&self) -> Result<()> {
        // The user id goes last, since the other two calls need root.
        setgroups(&[])
            .and_then(|()| setgid(self.gid))
            .and_then(|()| setuid(self.uid))
            .with_context(|| format!("cannot become the user {}", self.name))
    }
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

/// Looks a group up by name, or else parses the name as a group id.
fn find_group(name: &str) -> Result<Gid> {
    let group =
        Group::from_name(name).with_context(|| format!("cannot look up the group {name}"))?;
    let by_number = || name.parse().ok().map(Gid::from_raw);
    (group.map(|group| group.gid).or_else(by_number))
        .with_context(|| format!("--group {name}: there is no such group"))
}
