//! memcached's options that have no counterpart here. Each option's help text says why.

use crate::config::setting::{Setting, extended, family, flag};

/// Returns the options that tune parts which ringcached does not have. They are accepted with a
/// warning, and their values are not read.
#[rustfmt::skip]
pub(super) fn ignored() -> Vec<Setting> {
    let flags = [
        flag('L', "enable-largepages", "huge pages are always requested"),
        flag('N', "napi-ids", "connections are spread over threads by load, or by core with `--steer-connections`").takes("N"),
    ];
    let options: [(&[&str], &str); _] = [
        (&["watcher_logbuf_size", "worker_logbuf_size"], "each watcher has a queue of 256 KB"),
        (&["hashpower", "no_hashexpand", "hash_algorithm"], "the index sizes itself and uses its own keyed hash"),
        (&["slab_chunk_max", "slab_sizes", "no_chunked_items"], "size classes follow from `-f` and `-n`"),
        (&["slab_automove_ratio", "slab_automove_window", "slab_automove_freeratio", "no_slab_reassign"], "`slab_automove` alone steers how pages move"),
        (&["ext_item_age", "ext_max_sleep"], "a value goes to flash at the moment that it would be evicted"),
        (&["ext_io_depth"], "the memory for reads from flash bounds how many are in flight"),
        (&["ext_low_ttl"], "all values share one log"),
        (&["ext_drop_under"], "`ext_drop_unread` applies to every compaction"),
        (&["tail_repair_time"], "items have no reference counts to repair"),
        (&["resp_obj_mem_limit", "ssl_wbuf_size"], "`--buffer-memory` bounds all connection buffers"),
        (&["no_maxconns_fast"], "a client over `-c` is always told so and closed"),
        (&["inline_ascii_resp", "no_inline_ascii_resp"], "items never hold their reply header"),
        (&["modern", "no_modern"], "there is one set of defaults"),
        (&["no_drop_privileges", "relaxed_privileges"], "there is no built-in system call filter"),
        (&["ssl_keyformat"], "PEM and DER keys are told apart by their content"),
        (&["ssl_ciphers"], "only AEAD ciphers with forward secrecy are offered"),
        (&["ssl_session_cache"], "session resumption is not configurable"),
        (&["ssl_kernel_tls"], "TLS always runs in the process"),
    ];
    let options = options.into_iter().flat_map(|(names, reason)| names.iter().map(move |name| extended(name, reason)));
    flags.into_iter().chain(options).collect()
}

/// Returns the options that make the start fail, because ignoring them would change the server's
/// behaviour or safety.
#[rustfmt::skip]
pub(super) fn refused() -> Vec<Setting> {
    let settings = [
        
        family("proxy_", "there is no built-in proxy; put twemproxy in front, or hash in the client"),
        extended("drop_privileges", "there is no built-in system call filter; the systemd unit `ringcached.service` sets one").protects(),
    ];
    settings.map(Setting::refused).into()
}
