//! From flags that are each valid to a [`Config`] that is valid as a whole: defaults, and the rules
//! that span several options.

use std::collections::HashSet;
use std::num::NonZero;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::extended::{Extended, Ssl};
use super::flags::Flags;
use super::listen::Network;
use super::values::{KB, MB};
use super::{Config, JournalSync, Tls, TlsMode, TlsVersion, Upkeep, auth_file};

const DEFAULT_BUFFER_BYTES: usize = 64 * MB;
const DEFAULT_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_HOT_PCT: u8 = 2;
/// Unless it is given, WARM takes what HOT leaves.
const MIN_WARM_PCT: u8 = 1;
/// Leaves a fifth of each size class to the COLD queue.
const MAX_HOT_AND_WARM_PCT: u8 = 80;

pub(super) fn build(flags: Flags) -> Result<Config> {
    let extended = Extended::from_choices(&flags.extended)?;
    let mut warnings = flags.idle_flag_warnings();
    warnings.extend(extended.warnings);
    let tls = tls(flags.enable_ssl, extended.ssl, &mut warnings)?;
    let network = Network::plan(&flags, default_tls_mode(tls.as_ref()), &mut warnings)?;
    let journal = journal(&flags)?;
    let credentials = flags
        .auth_file
        .as_deref()
        .map(auth_file::read)
        .transpose()?;
    let mut seen = HashSet::new();
    warnings.retain(|warning| seen.insert(warning.clone()));

    let mut config = Config {
        default_listen: flags.listen.is_empty() && !network.tcp.is_empty(),
        listeners: network.tcp,
        udp_addresses: network.udp,
        unix_socket: flags.unix_socket,
        unix_mode: flags.unix_mask,
        protocol: flags.protocol,
        backlog: flags.listen_backlog,
        max_connections: flags.conn_limit,
        idle_timeout: extended.idle_timeout,
        requests_per_turn: flags.max_reqs_per_event,
        buffer_bytes: flags
            .buffer_memory
            .or(extended.buffer_bytes)
            .unwrap_or(DEFAULT_BUFFER_BYTES),
        threads: flags.threads.unwrap_or_else(allowed_cores),
        io: flags.io,
        metrics: flags.metrics,
        memory_bytes: flags.memory_limit,
        lazy_memory: flags.lazy_memory,
        max_item_bytes: flags.max_item_size,
        growth_factor: flags.slab_growth_factor,
        min_chunk_bytes: flags.slab_min_size,
        evictions: !flags.disable_evictions,
        upkeep: extended.upkeep,
        cas_enabled: !flags.disable_cas,
        flush_enabled: !flags.disable_flush_all,
        dump_enabled: !flags.disable_dumping,
        shutdown_enabled: flags.enable_shutdown,
        credentials: credentials.unwrap_or_default(),
        tls,
        data_dir: flags.data_dir,
        memory_file: flags.memory_file,
        journal,
        allow_replicas: flags.allow_replicas,
        replica_of: flags.replica_of,
        daemon: flags.daemon && !flags.supervised,
        pid_file: flags.pidfile.filter(|_| !flags.supervised),
        log_file: flags.logfile.filter(|_| !flags.supervised),
        verbosity: flags.verbose,
        user: flags.user,
        core_dumps: flags.enable_coredumps,
        lock_memory: flags.lock_memory,
        warnings,
    };
    check_sockets(&config)?;
    check_item_size(&config)?;
    check_queues(&config.upkeep)?;
    if config.daemon {
        anchor_paths(&mut config)?;
    }
    Ok(config)
}

/// The standard library counts the affinity mask and the cgroup's quota, in both its versions.
fn allowed_cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}

fn tls(enabled: bool, ssl: Ssl, warnings: &mut Vec<String>) -> Result<Option<Tls>> {
    if !enabled {
        if ssl != Ssl::default() {
            warnings
                .push("-o ssl_* has no effect without -Z: connections are not encrypted".into());
        }
        return Ok(None);
    }
    let chain_cert = ssl.chain_cert.context("-Z needs -o ssl_chain_cert=FILE")?;
    Ok(Some(Tls {
        key: ssl.key.unwrap_or_else(|| chain_cert.clone()),
        chain_cert,
        ca_cert: ssl.ca_cert,
        verify_mode: ssl.verify_mode,
        min_version: ssl.min_version.unwrap_or(TlsVersion::V1_2),
        handshake_timeout: ssl.handshake_timeout.unwrap_or(DEFAULT_HANDSHAKE_TIMEOUT),
    }))
}

fn default_tls_mode(tls: Option<&Tls>) -> TlsMode {
    match tls.map(|tls| tls.verify_mode) {
        None => TlsMode::Off,
        Some(0) => TlsMode::ServerOnly,
        Some(1) => TlsMode::RequestClientCert,
        // 3 differs from 2 only at a renegotiation, which is never allowed.
        Some(_) => TlsMode::RequireClientCert,
    }
}

fn journal(flags: &Flags) -> Result<Option<JournalSync>> {
    ensure!(
        flags.data_dir.is_none() || flags.memory_file.is_none(),
        "-e and --data-dir both say where to save the cache: give one of them"
    );
    ensure!(
        !flags.journal || flags.data_dir.is_some(),
        "--journal needs --data-dir DIR to write to"
    );
    ensure!(
        flags.journal || flags.journal_sync.is_none(),
        "--journal-sync needs --journal"
    );
    Ok(flags
        .journal
        .then(|| flags.journal_sync.unwrap_or(JournalSync::Second)))
}

fn check_sockets(config: &Config) -> Result<()> {
    let udp = !config.udp_addresses.is_empty();
    ensure!(
        udp || !config.listeners.is_empty() || config.unix_socket.is_some(),
        "nothing to listen on: -p 0 turns TCP off, and neither -s nor -U is given \
         (-l 127.0.0.1:0 takes a free port)"
    );
    ensure!(
        !udp || config.credentials.is_empty(),
        "-U cannot be used with -Y: UDP has no login, so it would let anyone in"
    );
    let any_listener = |mode| config.listeners.iter().any(|listener| listener.tls == mode);
    let requires_certs = any_listener(TlsMode::RequireClientCert);
    ensure!(
        !udp || !requires_certs,
        "-U cannot be used with required client certificates: UDP has no TLS, so it would let anyone in"
    );
    ensure!(
        !(requires_certs || any_listener(TlsMode::RequestClientCert))
            || config.tls.as_ref().is_some_and(|tls| tls.ca_cert.is_some()),
        "checking client certificates (ssl_verify_mode or mtls:) needs -o ssl_ca_cert=FILE"
    );
    Ok(())
}

fn check_item_size(config: &Config) -> Result<()> {
    ensure!(
        config.max_item_bytes <= config.memory_bytes / 2,
        "-I ({} KB) is more than half of -m ({} MB): lower -I, or raise -m to {}",
        config.max_item_bytes.div_ceil(KB),
        config.memory_bytes / MB,
        (config.max_item_bytes * 2).div_ceil(MB),
    );
    Ok(())
}

fn check_queues(upkeep: &Upkeep) -> Result<()> {
    let hot = upkeep.hot_lru_pct.unwrap_or(DEFAULT_HOT_PCT);
    let warm = upkeep.warm_lru_pct.unwrap_or(MIN_WARM_PCT);
    ensure!(
        hot + warm <= MAX_HOT_AND_WARM_PCT,
        "hot_lru_pct ({hot}) and warm_lru_pct ({warm}) add up to more than {MAX_HOT_AND_WARM_PCT}"
    );
    ensure!(
        !upkeep.flat_lru || upkeep.temporary_ttl.is_none(),
        "temporary_ttl needs the segmented queues that no_lru_maintainer turns off"
    );
    Ok(())
}

fn anchor_paths(config: &mut Config) -> Result<()> {
    let own = [
        &mut config.unix_socket,
        &mut config.data_dir,
        &mut config.memory_file,
        &mut config.pid_file,
        &mut config.log_file,
    ];
    let mut paths: Vec<_> = own.into_iter().flatten().collect();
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
