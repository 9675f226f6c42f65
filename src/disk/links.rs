//! Follows a symbolic link only if no other user could have planted it.
//!
//! The server overwrites the file that the link points to. So the link and its folder must belong
//! to root or to the server's own user, and nobody else may be able to replace the link.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use nix::unistd::geteuid;

const MAX_LINKS: usize = 16;
const WRITABLE_BY_OTHERS: u32 = 0o022;
/// The sticky bit. In a folder that has it, such as `/tmp`, users cannot remove or replace each
/// other's files.
const STICKY: u32 = 0o1000;

/// Returns the folder that holds `path`.
pub fn folder_of(path: &Path) -> &Path {
    let parent = path.parent().filter(|it| !it.as_os_str().is_empty());
    parent.unwrap_or(Path::new("."))
}

/// Follows symbolic links from `path` until the last component is not a link, and returns the
/// resulting path, which need not exist. Fails at a link that another user could have planted.
pub fn follow_trusted_links(path: &Path) -> Result<PathBuf> {
    let is_trusted = |file: &Metadata| [0, geteuid().as_raw()].contains(&file.uid());
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Some(link) = fs::symlink_metadata(&path)
            .ok()
            .filter(Metadata::is_symlink)
        else {
            return Ok(path);
        };
        let folder = fs::metadata(folder_of(&path))?;
        let is_guarded = folder.mode() & WRITABLE_BY_OTHERS == 0 || folder.mode() & STICKY != 0;
        ensure!(
            is_trusted(&link) && is_trusted(&folder) && is_guarded,
            "{} is a symbolic link that another user could have planted: name the file itself",
            path.display()
        );
        path = folder_of(&path).join(fs::read_link(&path)?);
    }
    bail!("it leads through more than {MAX_LINKS} symbolic links")
}
