//! Turns options that are each valid into a [`Config`] that is valid as a whole. The rules and
//! defaults that involve several options are here.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;

use anyhow::{Context, Result, bail, ensure};

use super::nodes::read_nodes;
use super::values::{KB, MB};
use super::{Config, ConfigDraft, Policy, SourceAddress, TlsMode, TlsSettings, WarmSettings, sasl};

/// Fills in the defaults that depend on other options, checks the combination, and reads the
/// logins.
pub(super) fn build(mut draft: ConfigDraft) -> Result<Config> {
    settle_tls(&mut draft)?;
    draft.network.plan(&mut draft.config)?;
    settle_journal(&mut draft)?;
    settle_warming(&mut draft)?;
    settle_queues(&mut draft)?;
    settle_threads(&mut draft);
    let mut config = draft.config;
    config.logins.sasl_file = draft.sasl.then(sasl::find_file).transpose()?;
    config.logins.credentials = config.logins.read()?;
    config
        .network
        .cluster_nodes
        .as_deref()
        .map(read_nodes)
        .transpose()?;
    if config.process.is_supervised {
        (
            config.process.daemon,
            config.process.pid_file,
            config.process.log_file,
        ) = (false, None, None);
    }
    if config.process.user.is_none() && config.process.group.take().is_some() {
        config.warn("--group has no effect without -u");
    }
    settle_flash(&mut config);
    check_sockets(&config)?;
    check_item_size(&config)?;
    if config.process.daemon {
        anchor_paths(&mut config)?;
    }
    Ok(config)
}

/// Sets the number of threads, and the sizes of the buffers whose defaults grow with that number.
fn settle_threads(draft: &mut ConfigDraft) {
    const BUFFER_BYTES_PER_THREAD: usize = 8 * MB;
    const THREADS_PER_WRITE_BUFFER_MB: usize = 4;
    let (config, threads) = (
        &mut draft.config,
        draft.threads.unwrap_or_else(allowed_cores),
    );
    config.store.threads = threads;
    let bytes = &mut config.memory.buffer_bytes;
    *bytes = (draft.buffer_bytes).unwrap_or((threads * BUFFER_BYTES_PER_THREAD).max(*bytes));
    let bytes = &mut config.flash.write_buffer_bytes;
    let grown_bytes = threads / THREADS_PER_WRITE_BUFFER_MB * MB;
    *bytes = draft.write_buffer_bytes.unwrap_or(grown_bytes.max(*bytes));
}

/// Returns the number of cores that the process may use. The standard library takes account of the
/// affinity mask, and of the quota in both cgroup v1 and v2.
fn allowed_cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}

fn settle_tls(draft: &mut ConfigDraft) -> Result<()> {
    let (config, mut tls) = (&mut draft.config, draft.tls.clone());
    if !draft.tls_enabled {
        if tls != TlsSettings::default() {
            config.warn("-o ssl_* has no effect without -Z: connections are not encrypted");
        }
        return Ok(());
    }
    ensure!(
        !tls.chain_cert.as_os_str().is_empty(),
        "-Z needs -o ssl_chain_cert=FILE"
    );
    if tls.key.as_os_str().is_empty() {
        tls.key = tls.chain_cert.clone();
    }
    if tls.verify_mode == 1 && tls.ca_cert.is_none() {
        config.warn(
            "-o ssl_verify_mode=1 has no effect without ssl_ca_cert: clients are not asked for a \
             certificate",
        );
        tls.verify_mode = 0;
    }
    config.tls = Some(tls);
    Ok(())
}

fn settle_journal(draft: &mut ConfigDraft) -> Result<()> {
    let config = &mut draft.config;
    ensure!(
        config.persistence.data_dir.is_none() || config.persistence.memory_file.is_none(),
        "-e and --data-dir both say where to save the cache: give one of them"
    );
    ensure!(
        !draft.journal || config.persistence.data_dir.is_some(),
        "--journal needs --data-dir DIR to write to"
    );
    ensure!(
        draft.journal || draft.journal_sync.is_none(),
        "--journal-sync needs --journal"
    );
    let sync = draft.journal_sync.unwrap_or_default();
    config.persistence.journal = draft.journal.then_some(sync);
    Ok(())
}

fn settle_warming(draft: &mut ConfigDraft) -> Result<()> {
    let (config, rate) = (&mut draft.config, draft.warm_rate);
    config.warm.bytes_per_second = match (config.warm.sources.len(), rate) {
        (2.., Some(1..)) => bail!(
            "--warm-rate sets the pace of a copy, and several sources are never copied: leave it out"
        ),
        (2.., _) => 0,
        (_, rate) => rate.unwrap_or(config.warm.bytes_per_second),
    };
    if config.warm.sources.is_empty() && config.warm != WarmSettings::default() {
        config.warn("--warm-* has no effect without --warm-from");
    }
    ensure!(
        config.warm.sources.is_empty() || config.persistence.replica_of.is_none(),
        "--warm-from cannot be used with --replica-of: a replica gets its items from its primary"
    );
    if let Some(own) = (config.warm.sources.iter()).find(|source| is_own_address(source, config)) {
        bail!("--warm-from {own} is this server's own address: the source needs another one");
    }
    Ok(())
}

/// Returns whether `source` is one of this server's own addresses. Host names other than
/// `localhost` are not looked up. Missing such a case does little harm, because a server that is
/// its own source only times out.
fn is_own_address(source: &SourceAddress, config: &Config) -> bool {
    match source {
        SourceAddress::Unix(path) => config.network.unix_socket.as_ref() == Some(path),
        SourceAddress::Tcp { host_and_port, .. } => {
            let localhost = (host_and_port.strip_prefix("localhost:")).and_then(|port| {
                Some((IpAddr::V4(Ipv4Addr::LOCALHOST), port.parse().ok()?).into())
            });
            let source: Option<SocketAddr> = localhost.or(host_and_port.parse().ok());
            let mut own = config.network.listeners.iter().map(|it| it.address);
            source.is_some_and(|source| {
                let is_local =
                    |own: SocketAddr| own.ip().is_unspecified() && source.ip().is_loopback();
                own.any(|own| own == source || (own.port() == source.port() && is_local(own)))
            })
        }
    }
}

fn settle_queues(draft: &mut ConfigDraft) -> Result<()> {
    const MOST: u32 = Policy::MAX_HOT_AND_WARM_PERCENT;
    let policy = &mut draft.config.store.policy;
    let hot = policy.hot_percent;
    // Unless `warm_lru_pct` is given, it shrinks to what `hot_lru_pct` leaves, but not below 1.
    let fitting = policy.warm_percent.min(MOST - hot).max(1);
    let warm = draft.warm_percent.unwrap_or(fitting);
    ensure!(
        hot + warm <= MOST,
        "hot_lru_pct ({hot}) and warm_lru_pct ({warm}) add up to more than {MOST}"
    );
    policy.warm_percent = warm;
    ensure!(
        policy.segmented || policy.temporary_ttl.is_none(),
        "temporary_ttl needs the segmented queues that no_lru_maintainer turns off"
    );
    Ok(())
}

fn settle_flash(config: &mut Config) {
    if !config.store.evictions && !std::mem::take(&mut config.flash.files).is_empty() {
        config.warn(
            "-o ext_path has no effect with -M: a value goes to flash when it would be evicted",
        );
    }
    let reserved_bytes = config
        .flash
        .reserved_bytes(config.store.memory_bytes as usize);
    config.store.reserved_bytes = reserved_bytes as u64;
    if config.flash.files.iter().any(|file| file.has_bucket) {
        config.warn("the bucket of an ext_path has no effect: all files are parts of one log");
    }
}

/// Fails if there is no socket, or if a socket would let clients bypass a login or a client
/// certificate.
pub(super) fn check_sockets(config: &Config) -> Result<()> {
    let udp = !config.network.udp_addresses.is_empty();
    ensure!(
        udp || !config.network.listeners.is_empty() || config.network.unix_socket.is_some(),
        "nothing to listen on: -p 0 turns TCP off, and neither -s nor -U is given \
         (-l 127.0.0.1:0 takes a free port)"
    );
    ensure!(
        !udp || config.logins.credentials.is_empty(),
        "-U cannot be used with -Y or -S: UDP has no login, so it would let anyone in"
    );
    let requires_certs = (config.network.listeners.iter())
        .any(|listener| listener.tls == TlsMode::RequireClientCert);
    ensure!(
        !udp || !requires_certs,
        "-U cannot be used with required client certificates: UDP has no TLS, so it would let anyone in"
    );
    ensure!(
        !requires_certs || config.tls.as_ref().is_some_and(|tls| tls.ca_cert.is_some()),
        "checking client certificates (ssl_verify_mode or mtls:) needs -o ssl_ca_cert=FILE"
    );
    Ok(())
}

fn check_item_size(config: &Config) -> Result<()> {
    ensure!(
        config.store.max_value_bytes <= config.store.memory_bytes as usize / 2,
        "-I ({} KB) is more than half of -m ({} MB): lower -I, or raise -m to {}",
        config.store.max_value_bytes.div_ceil(KB),
        config.store.memory_bytes as usize / MB,
        (config.store.max_value_bytes * 2).div_ceil(MB),
    );
    Ok(())
}

fn anchor_paths(config: &mut Config) -> Result<()> {
    let own = [
        &mut config.network.unix_socket,
        &mut config.persistence.data_dir,
        &mut config.persistence.memory_file,
        &mut config.process.pid_file,
        &mut config.process.log_file,
        &mut config.logins.auth_file,
        &mut config.logins.sasl_file,
        &mut config.network.cluster_nodes,
    ];
    let mut paths: Vec<_> = own.into_iter().flatten().collect();
    paths.extend(config.flash.files.iter_mut().map(|file| &mut file.path));
    for source in &mut config.warm.sources {
        if let SourceAddress::Unix(path) = source {
            paths.push(path);
        }
    }
    if let Some(tls) = &mut config.tls {
        paths.extend([&mut tls.chain_cert, &mut tls.key]);
        paths.extend(&mut tls.ca_cert);
    }
    for path in paths {
        *path = std::path::absolute(&*path)
            .with_context(|| format!("cannot find where {} is", path.display()))?;
    }
    Ok(())
}
