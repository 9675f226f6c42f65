//! `--check-config`: finds the problems that a start would meet, without disturbing a running
//! server.
//!
//! The check goes through the steps of a start in their order. It really takes the steps that
//! change only this process, including the change of user. For the other steps it only tests
//! whether they could succeed: it opens no listener, and it creates, changes and locks no file.

use std::fs::{self, File};
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::unistd::{AccessFlags, eaccess, geteuid};

use super::discovery::NodeList;
use super::placement::Placement;
use super::process::{self, UserAccount};
use super::{memcached_file, options};
use crate::config::{Config, IoChoice};
use crate::disk::folder_of;
use crate::flash;
use crate::net::Uring;
use crate::persist::frame::{FormatError, FrameReader};
use crate::replication;
use crate::tls::Tls;

/// Logs what a start would warn of, and fails where it would fail.
pub fn check(config: &Config) -> Result<()> {
    process::start_printing_warnings()?;
    config
        .warnings
        .iter()
        .for_each(|warning| log::warn!("{warning}"));
    warn_of_reach(config);
    if let Some(path) = &config.process.log_file {
        writable_file(path)
            .with_context(|| format!("cannot open the log file {}", path.display()))?;
    }
    options::check_memory(config)?;
    process::raise_limits(config)?;
    config.tls.clone().map(Tls::load).transpose()?;
    options::socket_mark(config);
    check_addresses(config)?;
    if let Some(path) = &config.network.unix_socket {
        check_socket(path).with_context(|| format!("cannot listen on unix:{}", path.display()))?;
    }
    replication::RoleOptions::load(config)?;
    Placement::plan(config).steering(config);
    if let Some(path) = &config.process.pid_file
        && let Err(error) = check_pid_file(path)
    {
        log::warn!("cannot write the pid file {}: {error:#}", path.display());
    }
    if config.memory.lock_memory {
        process::lock_memory(config)?;
    }
    UserAccount::find(config)?
        .as_ref()
        .map(UserAccount::assume)
        .transpose()?;
    let nodes = config.network.cluster_nodes.as_deref();
    nodes.map(NodeList::read).transpose()?;
    check_files(config)?;
    check_driver(config)
}

/// Fails if the files of the cache could not be opened, or have a format that is too new.
pub fn check_files(config: &Config) -> Result<()> {
    check_saved_cache(config)?;
    replication::check_role_file(&config.persistence)?;
    for file in &config.flash.files {
        check_flash_file(&file.path, file.bytes)
            .with_context(|| format!("cannot use ext_path {}", file.path.display()))?;
    }
    Ok(())
}

/// Warns in the two cases in which memcached, given the same options, would listen on different
/// addresses.
fn warn_of_reach(config: &Config) {
    if config.network.default_listen {
        log::warn!(
            "without -l only loopback is served, where memcached serves every interface; \
             add -l 0.0.0.0 to serve other hosts"
        );
    }
    warn_of_port_beside_socket(config);
}

/// Warns if a network port is opened beside a Unix socket. With `-s`, memcached opens no port,
/// whatever other options it is given.
pub fn warn_of_port_beside_socket(config: &Config) {
    let tcp = config
        .network
        .listeners
        .iter()
        .map(|listener| &listener.address);
    if config.network.unix_socket.is_some()
        && let Some(address) = tcp.chain(&config.network.udp_addresses).next()
    {
        log::warn!(
            "-s with -l or -p also opens {address}, which memcached keeps shut; \
             to serve the socket alone, leave -l and -p out, or give -p 0 (PORT=0 in Red Hat's file)"
        );
    }
}

fn check_addresses(config: &Config) -> Result<()> {
    let listeners = config
        .network
        .listeners
        .iter()
        .map(|listener| ("-l and -p", listener.address));
    let tcp = listeners.chain(config.network.metrics.map(|address| ("--metrics", address)));
    let udp = config
        .network
        .udp_addresses
        .iter()
        .map(|&address| ("-U", address));
    for sockets in [tcp.collect::<Vec<_>>(), udp.collect()] {
        for (index, &(flag, address)) in sockets.iter().enumerate() {
            let mut any_port = address;
            any_port.set_port(0);
            // Binding to port 0 shows whether the address belongs to this host, without taking a
            // port that a running server needs.
            UdpSocket::bind(any_port).with_context(|| format!("cannot listen on {address}"))?;
            if let Some((other_flag, other)) =
                sockets[..index].iter().find(|it| overlap(it.1, address))
            {
                bail!("{address} ({flag}) and {other} ({other_flag}) need the same port");
            }
        }
    }
    Ok(())
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let same_host = a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified();
    a.port() == b.port() && a.port() != 0 && a.is_ipv4() == b.is_ipv4() && same_host
}

fn check_socket(path: &Path) -> Result<()> {
    std::os::unix::net::SocketAddr::from_pathname(path)?;
    ensure!(
        fs::symlink_metadata(path).map_or(true, |found| found.file_type().is_socket()),
        "the path exists and is not a socket"
    );
    Ok(writable_directory(folder_of(path))?)
}

fn check_pid_file(path: &Path) -> Result<()> {
    ensure!(!path.is_symlink(), "it is a symbolic link");
    Ok(writable_file(path)?)
}

fn check_saved_cache(config: &Config) -> Result<()> {
    let directory = match (
        &config.persistence.data_dir,
        &config.persistence.memory_file,
    ) {
        // A start creates the directory, so check the nearest ancestor that exists.
        (Some(path), _) => path
            .ancestors()
            .find(|it| it.exists())
            .unwrap_or(Path::new(".")),
        (None, Some(path)) => folder_of(path),
        (None, None) => return Ok(()),
    };
    let wanted = config.persistence.data_dir.as_deref().unwrap_or(directory);
    writable_directory(directory)
        .with_context(|| format!("cannot write in {} as user {}", wanted.display(), geteuid()))?;

    let in_directory = config
        .persistence
        .data_dir
        .as_ref()
        .map(|path| path.join("snapshot"));
    let snapshot = in_directory.or(config.persistence.memory_file.clone());
    let Some(path) = snapshot.filter(|path| path.symlink_metadata().is_ok()) else {
        return Ok(());
    };
    let name = path.display();
    ensure!(
        path.is_file() && !path.is_symlink(),
        "{name} is not a regular file"
    );
    if config.persistence.memory_file.is_some() && memcached_file::is_at(&path) {
        log::warn!("{name} is memcached's memory file: a start removes it, and begins empty");
        return Ok(());
    }
    // Check only the file's header. Damage further in is found only by loading the file.
    match FrameReader::open(File::open(&path).with_context(|| format!("cannot read {name}"))?) {
        Err(error @ (FormatError::Foreign | FormatError::Version(_))) => {
            Err(anyhow!("{name} {error}"))
        }
        Ok(_) | Err(FormatError::Io(_) | FormatError::Torn(_) | FormatError::Damaged(_)) => Ok(()),
    }
}

fn check_flash_file(path: &Path, bytes: u64) -> Result<()> {
    Ok(writable_file(&flash::check_file(path, bytes)?)?)
}

/// Fails if `--io uring` is asked for and a ring cannot be made.
pub fn check_driver(config: &Config) -> Result<()> {
    let failure = || Uring::new(config.store.threads).err();
    match config.network.io {
        IoChoice::Uring => failure().map_or(Ok(()), |cause| bail!("cannot use io_uring: {cause}")),
        IoChoice::Auto => {
            failure().inspect(|cause| log::warn!("epoll would serve instead of io_uring: {cause}"));
            Ok(())
        }
        IoChoice::Epoll => Ok(()),
    }
}

/// Fails unless the file could be opened for writing, or created.
fn writable_file(path: &Path) -> io::Result<()> {
    match fs::metadata(path) {
        Ok(found) if found.is_dir() => Err(io::ErrorKind::IsADirectory.into()),
        Ok(_) => Ok(eaccess(path, AccessFlags::W_OK)?),
        Err(_) => writable_directory(folder_of(path)),
    }
}

fn writable_directory(path: &Path) -> io::Result<()> {
    if !fs::metadata(path)?.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    Ok(eaccess(path, AccessFlags::W_OK | AccessFlags::X_OK)?)
}
