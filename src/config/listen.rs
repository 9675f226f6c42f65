//! Parses the addresses of `-l`, `--metrics` and `--replica-of`, and works out which sockets to
//! open from `-l`, `-p`, `-U` and `-s` together.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;

use super::Config;
use super::values::integer;

/// Where the server listens without `-l`.
pub(super) const DEFAULT_HOST: &str = "127.0.0.1";
/// The TCP port without `-p`.
pub(super) const DEFAULT_PORT: u16 = 11211;

/// One TCP address and how it is served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenAddress {
    pub address: SocketAddr,
    pub tls: TlsMode,
    pub protocol: Protocol,
}

/// Whether a listener speaks TLS, and what it asks of clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsMode {
    Off,
    /// Clients are not asked for a certificate.
    ServerOnly,
    /// A client need not present a certificate, but any certificate that it presents must verify.
    RequestClientCert,
    RequireClientCert,
}

/// What a socket speaks. `Ascii` includes the meta commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Protocol {
    Auto,
    Ascii,
    Binary,
}

/// One entry of `-l`. A port, TLS mode or protocol that the entry leaves out comes from `-p`, `-Z`
/// or `-B`.
#[derive(Clone, Debug, Default)]
pub(super) struct ListenSpec {
    host: String,
    port: Option<u16>,
    tls: Option<TlsMode>,
    protocol: Option<Protocol>,
    tagged: bool,
}

impl ListenSpec {
    /// Parses the value of one `-l`.
    pub(super) fn parse_list(text: &str) -> Result<Vec<Self>> {
        let entries = text
            .split([',', ';'])
            .filter(|entry| !entry.trim().is_empty());
        let specs: Vec<_> = entries.map(Self::parse).collect::<Result<_>>()?;
        ensure!(
            !specs.is_empty(),
            "the address is missing; * means every interface"
        );
        Ok(specs)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut spec = Self::default();
        let mut rest = text.trim();
        while let Some((prefix, after)) = rest.split_once(':') {
            match (prefix, bracketed(prefix, "proto")) {
                ("notls", _) => spec.tls = Some(TlsMode::Off),
                ("btls", _) => spec.tls = Some(TlsMode::ServerOnly),
                ("mtls", _) => spec.tls = Some(TlsMode::RequireClientCert),
                (_, Some("ascii")) => spec.protocol = Some(Protocol::Ascii),
                (_, Some("binary")) => spec.protocol = Some(Protocol::Binary),
                (_, Some("auto" | "negotiating")) => spec.protocol = Some(Protocol::Auto),
                (_, Some(other)) => {
                    bail!("proto[{other}] is not supported: use ascii, binary or auto")
                }
                _ if bracketed(prefix, "tag").is_some() => spec.tagged = true,
                // This is not a known prefix, so the address starts here.
                _ => break,
            }
            rest = after;
        }
        let (host, port) = split_host_port(rest)?;
        ensure!(
            !host.is_empty(),
            "the address is missing; * means every interface"
        );
        (spec.host, spec.port) = (host.to_owned(), port);
        Ok(spec)
    }
}

/// Returns the `x` in `name[x]` or `name_x_`. memcached offers the second form because it needs no
/// quoting in a shell.
fn bracketed<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let rest = text.strip_prefix(name)?;
    let within = |open, close| rest.strip_prefix(open)?.strip_suffix(close);
    within('[', ']').or_else(|| within('_', '_'))
}

/// Splits `host`, `host:port`, `v6`, `[v6]` or `[v6]:port`.
pub(super) fn split_host_port(text: &str) -> Result<(&str, Option<u16>)> {
    let (host, port) = if let Some(rest) = text.strip_prefix('[') {
        match rest.split_once(']').context("the closing ] is missing")? {
            (host, "") => (host, None),
            (host, rest) => (
                host,
                Some(rest.strip_prefix(':').context("expected :PORT after ]")?),
            ),
        }
    } else {
        match text.split_once(':') {
            Some((host, port)) if !port.contains(':') => (host, Some(port)),
            _ => (text, None),
        }
    };
    let without_zone = host.split_once('%').map_or(host, |(address, _)| address);
    ensure!(
        !host.contains(':') || without_zone.parse::<Ipv6Addr>().is_ok(),
        "'{host}' is neither an IPv6 address nor a host after a known prefix"
    );
    let port = port.map(|port| {
        integer(port, 0..=u16::MAX).map_err(|_| anyhow::anyhow!("'{port}' is not a port"))
    });
    Ok((host, port.transpose()?))
}

/// Returns the addresses of `host`. There is always at least one.
fn resolve(host: &str, port: u16) -> Result<Vec<SocketAddr>> {
    let all: Vec<SocketAddr> = if host == "*" {
        vec![
            (Ipv4Addr::UNSPECIFIED, port).into(),
            (Ipv6Addr::UNSPECIFIED, port).into(),
        ]
    } else {
        let found = (host, port).to_socket_addrs();
        found
            .with_context(|| format!("cannot resolve '{host}'"))?
            .collect()
    };
    ensure!(!all.is_empty(), "'{host}' has no address");
    if all.len() == 1 {
        return Ok(all);
    }
    // Keep only the addresses that can be bound, because `localhost` resolves to ::1 even where
    // IPv6 is off. If none can be bound, keep them all, so that the real bind reports the error.
    let mut ours = Vec::new();
    for address in &all {
        let mut any_port = *address;
        any_port.set_port(0);
        if !ours.contains(address) && UdpSocket::bind(any_port).is_ok() {
            ours.push(*address);
        }
    }
    Ok(if ours.is_empty() { all } else { ours })
}

/// Works like [`split_host_port`], but also accepts a port alone, whose host is then the loopback
/// address.
fn host_or_port(text: &str) -> Result<(&str, Option<u16>)> {
    let (host, port) = match text.parse() {
        Ok(port) => ("", Some(port)),
        Err(_) => split_host_port(text)?,
    };
    Ok((if host.is_empty() { DEFAULT_HOST } else { host }, port))
}

/// Parses the value of `--metrics`.
pub(super) fn metrics_address(text: &str) -> Result<SocketAddr> {
    let (host, port) = host_or_port(text)?;
    let port = port.context("the port is missing, as in 127.0.0.1:9150")?;
    Ok(resolve(host, port)?[0])
}

/// Checks the value of `--replica-of`, without looking the name up.
pub(super) fn primary_address(text: &str) -> Result<String> {
    /// The length of the longest DNS name with a port.
    const MAX_ADDRESS_BYTES: usize = 260;
    let (host, port) = split_host_port(text)?;
    ensure!(
        !host.is_empty() && port.is_some_and(|port| port != 0),
        "expected a host and a port, as in cache1:11211"
    );
    ensure!(
        text.len() <= MAX_ADDRESS_BYTES && text.bytes().all(|byte| byte.is_ascii_graphic()),
        "the host is too long, or has a space or a character beyond ASCII"
    );
    Ok(text.to_owned())
}

/// Returns whether `text` is a valid value for `--replica-of`.
pub(crate) fn is_primary_address(text: &str) -> bool {
    primary_address(text).is_ok()
}

/// The server that `--probe` asks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ProbeTarget {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl ProbeTarget {
    /// Parses a host, a port, both, or a path with a slash in it.
    pub(super) fn parse(text: &str) -> Result<Self> {
        if text.contains('/') {
            return Ok(Self::Unix(text.into()));
        }
        let (host, port) = host_or_port(text)?;
        Ok(Self::Tcp {
            host: host.to_owned(),
            port: port.unwrap_or(DEFAULT_PORT),
        })
    }
}

/// The value of `-p` or `-U`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum PortOption {
    #[default]
    Off,
    /// The port to bind. 0 means any free port.
    On(u16),
}

impl PortOption {
    /// Parses a port. As in memcached, 0 means off and -1 means any free port.
    pub(super) fn parse(text: &str) -> Result<Self> {
        Ok(match integer(text, -1..=i32::from(u16::MAX))? {
            0 => Self::Off,
            number => Self::On(number.try_into().unwrap_or(0)),
        })
    }
}

/// The values of `-l`, `-p` and `-U`, before they are combined into sockets.
#[derive(Default)]
pub(super) struct Network {
    pub listen: Vec<ListenSpec>,
    pub port: Option<PortOption>,
    pub udp_port: PortOption,
}

impl Network {
    /// Adds the TCP and UDP addresses to `config`. The settings of `-s`, `-B` and `-Z` must already
    /// be final.
    pub(super) fn plan(&self, config: &mut Config) -> Result<()> {
        if config.network.unix_socket.is_some() && self.listen.is_empty() && self.port.is_none() {
            if self.udp_port != PortOption::Off {
                config.warn("-U has no effect: -s without -l or -p turns the network off");
            }
            return Ok(());
        }
        let loopback = [ListenSpec::parse(DEFAULT_HOST)?];
        let specs = if self.listen.is_empty() {
            &loopback[..]
        } else {
            &self.listen
        };
        for spec in specs {
            self.add(spec, config)?;
        }
        config.network.default_listen =
            self.listen.is_empty() && !config.network.listeners.is_empty();
        if specs.iter().any(|spec| spec.tagged) {
            config.warn("tag[...] in -l has no effect: only memcached's proxy reads tags");
        }
        for address in config.network.udp_addresses.clone() {
            if !address.ip().is_loopback() {
                config.warn(format!(
                    "UDP on {address} is open beyond loopback: forged requests can turn its \
                     replies on a third party, so keep it behind a firewall"
                ));
            }
        }
        Ok(())
    }

    fn add(&self, spec: &ListenSpec, config: &mut Config) -> Result<()> {
        let tls = spec.tls.unwrap_or_else(|| default_tls_mode(config));
        ensure!(
            tls == TlsMode::Off || config.tls.is_some(),
            "btls: and mtls: in -l need -Z"
        );
        let protocol = spec.protocol.unwrap_or(config.network.protocol);
        let shared_port = match (self.port, self.udp_port) {
            // As in memcached, -U without -p moves the TCP port too.
            (Some(PortOption::On(port)), _) | (None, PortOption::On(port)) => port,
            (Some(PortOption::Off), _) | (None, PortOption::Off) => DEFAULT_PORT,
        };
        let port = spec.port.unwrap_or(shared_port);
        let tcp_on = self.port != Some(PortOption::Off) || spec.port == Some(0);

        for mut address in resolve(&spec.host, port).context("invalid value for -l")? {
            if tcp_on {
                let listener = ListenAddress {
                    address,
                    tls,
                    protocol,
                };
                add_listener(&mut config.network.listeners, listener)?;
            }
            if let PortOption::On(port) = self.udp_port {
                address.set_port(port);
                if !config.network.udp_addresses.contains(&address) {
                    config.network.udp_addresses.push(address);
                }
            }
        }
        Ok(())
    }
}

/// Returns the TLS mode of a listener that has no TLS prefix.
pub(super) fn default_tls_mode(config: &Config) -> TlsMode {
    match config.tls.as_ref().map(|tls| tls.verify_mode) {
        None => TlsMode::Off,
        Some(0) => TlsMode::ServerOnly,
        Some(1) => TlsMode::RequestClientCert,
        // Mode 3 differs from mode 2 only in a renegotiation, which is never allowed.
        Some(_) => TlsMode::RequireClientCert,
    }
}

fn add_listener(listeners: &mut Vec<ListenAddress>, listener: ListenAddress) -> Result<()> {
    let address = listener.address;
    let is_same_port = |known: &&ListenAddress| known.address == address && address.port() != 0;
    match listeners.iter().find(is_same_port) {
        Some(known) => ensure!(
            *known == listener,
            "-l names {address} twice, with different prefixes"
        ),
        None => listeners.push(listener),
    }
    Ok(())
}
