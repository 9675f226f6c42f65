//! The *contenders*, which are the servers that a run compares: the kind of each, the path of its
//! program, and its command line.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::options::CommonOptions;
use crate::sys::process;
use crate::wire::KitProtocol;

/// The file name of a server's `ext_path`, within the server's directory.
pub const FLASH_FILE: &str = "flash";

#[derive(Clone, Copy, PartialEq)]
pub enum ContenderKind {
    Ringcached { io: &'static str },
    Memcached,
    Pogocache,
    Floor,
    Remote(SocketAddr),
}

/// How a server is started for a load.
#[derive(Clone, Copy, PartialEq)]
pub struct ServerSetup {
    pub memory_mb: u32,
    pub threads: usize,
    pub max_connections: usize,
    /// Whether memcached gets `-L -R 200`. The memory loads leave these flags out, because `-L`
    /// allocates a page for every slab class.
    pub for_speed: bool,
    /// Whether the server speaks TLS, with a certificate that is made when it starts.
    pub tls: bool,
    /// The size of the server's flash file (`ext_path`) in MB, or 0 for none.
    pub flash_mb: u32,
}

impl ServerSetup {
    pub const fn new(memory_mb: u32, threads: usize) -> Self {
        Self {
            memory_mb,
            threads,
            max_connections: 1024,
            for_speed: true,
            tls: false,
            flash_mb: 0,
        }
    }
}

#[derive(Clone)]
pub struct Contender {
    pub name: String,
    pub kind: ContenderKind,
    pub program: PathBuf,
    extra_arguments: Vec<String>,
}

impl Contender {
    /// Returns the servers that the options name, or else `defaults`. A default server that is not
    /// installed is left out.
    pub fn choose(options: &CommonOptions, defaults: &[&str]) -> Result<Vec<Self>> {
        let mut chosen = Vec::new();
        for name in &options.servers {
            chosen.push(Self::standard(name, None, options)?);
        }
        if options.servers.is_empty() && options.remote.is_empty() {
            for &name in defaults {
                let given = options.program(name).is_some();
                match Self::standard(name, None, options) {
                    Err(error) if !given => eprintln!("leaving out {name}: {error}"),
                    contender => chosen.push(contender?),
                }
            }
        }
        for text in &options.variant {
            chosen.push(Self::variant(text, options).with_context(|| format!("--variant {text}"))?);
        }
        for text in &options.remote {
            chosen.push(Self::remote(text).with_context(|| format!("--remote {text}"))?);
        }
        for (index, Self { name, .. }) in chosen.iter().enumerate() {
            let repeated = chosen[..index].iter().any(|other| other.name == *name);
            ensure!(!repeated, "two servers are called {name}");
        }
        Ok(chosen)
    }

    fn standard(name: &str, path: Option<&Path>, options: &CommonOptions) -> Result<Self> {
        let path = path.or(options.program(name));
        let ringcached = || {
            let built = Path::new(env!("CARGO_BIN_EXE_ringcached"));
            find_program("ringcached", path.or(Some(built)), "")
        };
        let (kind, program) = match name {
            "ringcached" | "ringcached-compress" => {
                (ContenderKind::Ringcached { io: "uring" }, ringcached()?)
            }
            "ringcached-epoll" => (ContenderKind::Ringcached { io: "epoll" }, ringcached()?),
            "memcached" => (
                ContenderKind::Memcached,
                find_program(name, path, "https://memcached.org")?,
            ),
            "pogocache" => {
                let home = "https://github.com/tidwall/pogocache";
                (ContenderKind::Pogocache, find_program(name, path, home)?)
            }
            "floor" => (ContenderKind::Floor, std::env::current_exe()?),
            _ => bail!(
                "unknown server {name:?}: choose from ringcached, ringcached-epoll, \
                 ringcached-compress, memcached, pogocache and floor"
            ),
        };
        Ok(Self {
            name: name.to_owned(),
            kind,
            program,
            extra_arguments: Vec::from_iter(
                (name == "ringcached-compress").then(|| "--compress".to_owned()),
            ),
        })
    }

    fn variant(text: &str, options: &CommonOptions) -> Result<Self> {
        const FORM: &str = "expected NAME=SERVER[:PATH] [ARGUMENT...]";
        let mut words = text.split_whitespace();
        let (name, base) = words.next().and_then(|w| w.split_once('=')).context(FORM)?;
        ensure!(!name.is_empty(), FORM);
        let base = match base.split_once(':') {
            Some((server, path)) => Self::standard(server, Some(Path::new(path)), options)?,
            None => Self::standard(base, None, options)?,
        };
        Ok(Self {
            name: name.to_owned(),
            ..base.with_arguments(words.map(str::to_owned))
        })
    }

    fn remote(text: &str) -> Result<Self> {
        let (name, address) = text.split_once('=').unwrap_or((text, text));
        let mut addresses = address
            .to_socket_addrs()
            .context("expected [NAME=]HOST:PORT")?;
        Ok(Self {
            name: name.to_owned(),
            kind: ContenderKind::Remote(addresses.next().context("the host has no address")?),
            program: PathBuf::new(),
            extra_arguments: Vec::new(),
        })
    }

    /// Returns a copy of this server with `arguments` added to its command line.
    pub fn with_arguments(&self, arguments: impl IntoIterator<Item = String>) -> Self {
        let mut contender = self.clone();
        contender.extra_arguments.extend(arguments);
        contender
    }

    pub fn speaks(&self, protocol: KitProtocol) -> bool {
        protocol == KitProtocol::Text || self.kind != ContenderKind::Pogocache
    }

    /// Returns the reason why this server cannot run the TLS loads, or `None` if it can.
    pub fn tls_obstacle(&self) -> Option<&'static str> {
        match self.kind {
            ContenderKind::Ringcached { .. } => None,
            ContenderKind::Memcached => {
                let help = std::process::Command::new(&self.program).arg("-h").output();
                // A program that does not run at all is reported when it is started.
                let text = help.ok()?.stdout;
                let has_tls = String::from_utf8_lossy(&text).contains("--enable-ssl");
                (!has_tls).then_some("it was built without TLS")
            }
            ContenderKind::Pogocache | ContenderKind::Floor | ContenderKind::Remote(_) => {
                Some("the kit runs it without TLS")
            }
        }
    }

    pub fn is_remote(&self) -> bool {
        matches!(self.kind, ContenderKind::Remote(_))
    }

    /// Returns whether this is a real cache that the kit starts itself. The kit may fill and flush
    /// such a server, and can measure its memory.
    pub fn is_local_cache(&self) -> bool {
        !self.is_remote() && self.kind != ContenderKind::Floor
    }

    /// Returns the server's command line. `{dir}` in a variant's arguments becomes `directory`.
    pub fn arguments(&self, setup: ServerSetup, port: u16, directory: &Path) -> Vec<String> {
        let ServerSetup {
            memory_mb,
            threads,
            max_connections,
            for_speed,
            flash_mb,
            ..
        } = setup;
        let user = if process::is_root() { "-u root" } else { "" };
        let shared = format!(
            "-l 127.0.0.1 -p {port} -U 0 -m {memory_mb} -t {threads} -c {max_connections} {user}"
        );
        let flash = (flash_mb > 0).then(|| {
            format!(
                "-oext_path={}:{flash_mb}m",
                directory.join(FLASH_FILE).display()
            )
        });
        let line = match self.kind {
            ContenderKind::Ringcached { io } => format!("{shared} --io {io}"),
            ContenderKind::Memcached if for_speed => format!("{shared} -L -R 200"),
            ContenderKind::Memcached => shared,
            ContenderKind::Pogocache => format!(
                "-h 127.0.0.1 -p {port} --maxmemory {memory_mb}mb --threads {threads} \
                 --maxconns {max_connections}"
            ),
            ContenderKind::Floor => {
                format!("{} floor --port {port} --threads {threads}", crate::MARKER)
            }
            ContenderKind::Remote(_) => String::new(),
        };
        let directory = directory.to_string_lossy();
        let extra = (self.extra_arguments.iter()).map(|word| word.replace("{dir}", &directory));
        line.split_whitespace()
            .map(str::to_owned)
            .chain(flash)
            .chain(extra)
            .collect()
    }

    /// Returns the server's version and a variant's arguments, for the report.
    pub fn describe(&self) -> String {
        let flag = match self.kind {
            ContenderKind::Floor => return "an io_uring responder that stores nothing".to_owned(),
            ContenderKind::Remote(address) => return format!("the server at {address}"),
            _ => "--version",
        };
        let output = std::process::Command::new(&self.program).arg(flag).output();
        let text = output.map(|output| output.stdout).unwrap_or_default();
        let text = String::from_utf8_lossy(&text);
        let version = text.lines().next().unwrap_or("unknown version");
        format!("{version} {}", self.extra_arguments.join(" "))
            .trim()
            .to_owned()
    }
}

/// Returns the path of a program: `given` if a flag supplied it, or else the first match on `PATH`.
pub fn find_program(name: &str, given: Option<&Path>, home: &str) -> Result<PathBuf> {
    if let Some(path) = given {
        ensure!(path.is_file(), "there is no {name} at {}", path.display());
        return Ok(std::path::absolute(path)?);
    }
    let directories = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = std::env::split_paths(&directories).map(|directory| directory.join(name));
    candidates.find(|path| path.is_file()).with_context(|| {
        let flag = name.replace('_', "-");
        format!("{name} is not on PATH; get it from {home}, or give its path with --{flag}")
    })
}
