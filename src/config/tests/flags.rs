use std::time::Duration;

use super::{assert_refused, config};
use crate::config::values::MB;
use crate::config::{
    Config, Invocation, Policy, ProgramIdentity, SyncPolicy, TlsVersion, command_line,
};

fn printed(line: &str) -> String {
    match Invocation::from_args(line.split_whitespace(), ProgramIdentity::Own).unwrap() {
        Invocation::Print(text) => text,
        other => panic!("{line}: {other:?}"),
    }
}

#[test]
fn the_declaration_is_consistent() {
    command_line::command().debug_assert();
}

#[test]
fn buffers_grow_with_the_threads_unless_they_are_given() {
    for (flags, megabytes) in [
        ("-t 1", (64, 4)),
        ("-t 8", (64, 4)),
        ("-t 64", (512, 16)),
        ("--buffer-memory 64 -o ext_wbuf_size=4 -t 64", (64, 4)),
    ] {
        let config = config(flags);
        let bytes = (config.memory.buffer_bytes, config.flash.write_buffer_bytes);
        assert_eq!((bytes.0 / MB, bytes.1 / MB), megabytes, "{flags}");
    }
}

#[test]
fn no_flags_give_the_documented_defaults_and_no_warning() {
    let config = config("");
    assert_eq!(config.store.memory_bytes as usize, 64 * MB);
    assert_eq!(config.store.max_value_bytes, MB);
    assert_eq!(config.network.max_connections, 1024);
    assert_eq!(config.network.requests_per_turn, 200);
    assert_eq!(config.store.policy, Policy::default());
    assert!(config.warnings.is_empty());
}

#[test]
fn long_names_mean_the_same_as_short_ones() {
    let short = config(
        "-p 1 -U 2 -s /s -a 770 -A -l ::1 -dr -u me -m 8 -M -c 9 -k -vv -P /p -f 2 -n 64 -t 3 -R 5 -C -b 7 -B ascii -I 2m -FX -e /e -o track_sizes",
    );
    let long = config(
        "--port=1 --udp-port=2 --unix-socket=/s --unix-mask=770 --enable-shutdown --listen=::1 --daemon \
         --enable-coredumps --user=me --memory-limit=8 --disable-evictions --conn-limit=9 --lock-memory \
         --verbose --verbose --pidfile=/p --slab-growth-factor=2 --slab-min-size=64 --threads=3 \
         --max-reqs-per-event=5 --disable-cas --listen-backlog=7 --protocol=ascii --max-item-size=2m \
         --disable-flush-all --disable-dumping --memory-file=/e --extended=track_sizes",
    );
    assert_eq!(short.report(), long.report());
    assert_eq!(
        (
            short.network.unix_mode,
            short.process.verbosity,
            short.store.threads
        ),
        (0o770, 2, 3)
    );
}

#[test]
fn the_last_of_a_repeated_flag_wins_and_extended_options_add_up() {
    let config = config("-m 8 -M -o idle_timeout=1,track_sizes, -m 16 -M -o idle_timeout=5");
    assert_eq!(config.store.memory_bytes as usize, 16 * MB);
    assert_eq!(config.network.idle_timeout, Some(Duration::from_secs(5)));
    assert!(config.store.track_sizes);
}

#[test]
fn sizes_take_units() {
    for (text, megabytes) in [
        ("2", 2),
        ("4G", 4096),
        ("1.5gb", 1536),
        ("64MiB", 64),
        ("4096k", 4),
        ("2Gi", 2048),
    ] {
        assert_eq!(
            config(&format!("-m {text}")).store.memory_bytes as usize,
            megabytes * MB
        );
    }
    for (text, bytes) in [("1k", 1024), ("32m", 32 * MB), ("2000", 2000)] {
        assert_eq!(config(&format!("-I {text}")).store.max_value_bytes, bytes);
    }
    assert_eq!(
        config("-o read_buf_mem_limit=8").memory.buffer_bytes,
        8 * MB
    );
}

#[test]
fn values_out_of_range_are_refused_with_the_range() {
    assert_refused("-m 1", "at least 2 MB");
    assert_refused("-m X4", "unit k, m, g or t");
    assert_refused("-m 99999999999999999999999", "more than any machine");
    assert_refused("-I 1023", "from 1k to 1024m");
    assert_refused("-m 8G -I 1025m", "from 1k to 1024m");
    assert_refused("-I 33m", "raise -m to 66");
    assert_refused("-f 1", "above 1");
    assert_refused("-f nan", "above 1");
    assert_refused("-t 0", "from 1 to 1024");
    assert_refused("-a 999", "octal");
    assert_refused("-o hot_lru_pct=81", "from 1 to 80");
    assert_refused(
        "-o hot_lru_pct=41,warm_lru_pct=40",
        "(41) and warm_lru_pct (40)",
    );
    assert_refused("-o warm_lru_pct=79", "(2) and warm_lru_pct (79)");
    assert_refused("-o idle_timeout", "needs a value");
}

#[test]
fn extended_options_reach_the_store() {
    let policy = config(
        "-o hot_lru_pct=20,warm_lru_pct=60,hot_max_factor=0.5,warm_max_factor=3,temporary_ttl=30 \
         -o slab_automove,no_lru_crawler,lru_crawler_sleep=50,lru_crawler_tocrawl=7",
    )
    .store
    .policy;
    let expected = Policy {
        hot_percent: 20,
        warm_percent: 60,
        hot_max_factor: 0.5,
        warm_max_factor: 3.0,
        temporary_ttl: Some(30),
        automove: 1,
        crawler: false,
        crawler_sleep_us: 50,
        crawler_tocrawl: 7,
        ..Policy::default()
    };
    assert_eq!(policy, expected);
    assert!(!config("-o no_lru_maintainer").store.policy.segmented);
    assert_eq!(
        config("-o temporary_ttl=-1").store.policy.temporary_ttl,
        None
    );
}

#[test]
fn an_option_without_effect_gets_one_warning_that_names_it() {
    for line in [
        "-L",
        "-N 2",
        "-o hashpower=20",
        "-o modern",
        "-o ssl_keyformat=2",
        "-o read_buf_mem_limit=0",
    ] {
        let warnings = config(&format!("{line} {line}")).warnings;
        let name = line.trim_end_matches(|c: char| c.is_ascii_digit() || c == '=' || c == ' ');
        assert_eq!(warnings.len(), 1, "{line}");
        assert!(
            warnings[0].starts_with(name) && warnings[0].contains("has no effect"),
            "{line}"
        );
    }
}

#[test]
fn an_option_that_would_change_behaviour_is_refused_by_name() {
    assert_refused(
        "-o modern,proxy_config=x",
        "-o proxy_config is not supported",
    );
    assert_refused("-o proxy_config=x.lua", "-o proxy_config is not supported");
    assert_refused("-o drop_privileges", "-o drop_privileges is not supported");
}

#[test]
fn a_typo_gets_a_suggestion() {
    assert_refused("--memroy-limit 8", "'--memory-limit'");
    assert_refused("--io urnig", "similar value exists: 'uring'");
    assert_refused("-o idle_timout=5", "did you mean 'idle_timeout'?");
    assert_refused("-o hash_power=5", "did you mean 'hashpower'?");
}

#[test]
fn persistence_flags_must_agree() {
    assert_eq!(config("--data-dir d").persistence.journal, None);
    assert_eq!(
        config("--data-dir d --journal").persistence.journal,
        Some(SyncPolicy::EverySecond)
    );
    let always = config("--data-dir d --journal --journal-sync always");
    assert_eq!(always.persistence.journal, Some(SyncPolicy::Always));
    assert_refused("--journal", "needs --data-dir");
    assert_refused("-e f --journal", "needs --data-dir");
    assert_refused("--data-dir d --journal-sync always", "needs --journal");
    assert_refused("--data-dir d -e f", "give one of them");
    assert_refused("--replica-of cache1", "a host and a port");
}

#[test]
fn tls_needs_its_files_and_says_when_it_is_off() {
    let tls = config("-Z -o ssl_chain_cert=c.pem,ssl_min_version=3")
        .tls
        .unwrap();
    assert_eq!(tls.key, tls.chain_cert);
    assert_eq!(tls.min_version, TlsVersion::V1_3);
    assert_eq!(tls.handshake_timeout, Duration::from_secs(10));
    assert_refused("-Z", "ssl_chain_cert");
    assert_refused(
        "-Z -o ssl_chain_cert=c.pem,ssl_verify_mode=2",
        "ssl_ca_cert",
    );
    assert!(config("-o ssl_chain_cert=c.pem").warnings[0].contains("without -Z"));
}

#[test]
fn a_daemon_gets_absolute_paths() {
    let config = config("-d -P pid -Z -o ssl_chain_cert=c.pem");
    let here = std::env::current_dir().unwrap();
    assert_eq!(config.process.pid_file, Some(here.join("pid")));
    assert_eq!(config.tls.unwrap().key, here.join("c.pem"));
}

#[test]
fn a_supervised_server_stays_in_the_foreground_and_writes_no_files() {
    let config = config("-d -P /p --logfile /l --supervised");
    assert_eq!(
        (
            config.process.daemon,
            config.process.pid_file,
            config.process.log_file
        ),
        (false, None, None)
    );
}

#[test]
fn the_report_gives_the_values_that_the_store_will_use() {
    let report = config("-o hot_lru_pct=30").report();
    assert!(!report.contains("default"), "{report}");
    for line in ["growth_factor 1.08", "chunk_size 16", "warm_lru_pct 50"] {
        assert!(report.lines().any(|printed| printed == line), "{report}");
    }
}

#[test]
fn every_setting_is_one_token() {
    let config = Config::from_args(["-s", "/run/my cache\r\n.sock"]).unwrap();
    assert!(
        config
            .report()
            .contains("domain_socket /run/my%20cache%0D%0A.sock\n")
    );
    for line in config.report().lines() {
        assert_eq!(line.split_whitespace().count(), 2, "{line}");
    }
}

#[test]
fn the_man_page_has_files_signals_and_examples_that_are_valid() {
    let page = printed("--generate man");
    for section in ["FILES", "ENVIRONMENT", "SIGNALS", "EXAMPLES"] {
        assert!(page.contains(&format!("\n.SH {section}\n")), "{section}");
    }
    let examples = page.split("\n.EX\nringcached ").skip(1);
    let examples: Vec<_> = examples.filter_map(|rest| rest.lines().next()).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let line = example
            .replace("\\-", "-")
            .replace("/etc/memcached.conf", "/dev/null");
        Invocation::from_args(line.split(' '), ProgramIdentity::Own).expect(&line);
    }
}

#[test]
fn help_has_each_heading_once_and_marks_only_verbose_as_counted() {
    let help = printed("-h");
    assert_eq!(help.matches("Options:\n").count(), 1);
    assert!(help.contains("--verbose..."));
    assert_eq!(help.matches("...").count(), 1);
}

#[test]
fn flags_that_print_start_no_server() {
    assert_eq!(
        printed("-V"),
        format!("ringcached {}\n", env!("CARGO_PKG_VERSION"))
    );
    assert!(printed("-i").contains("MIT"));
    assert!(printed("--generate man").contains(".TH ringcached 1"));
    for line in [
        "-h",
        "--help",
        "--generate bash",
        "--generate zsh",
        "--generate fish",
    ] {
        let text = printed(line);
        assert!(
            text.contains("lazy-memory") && text.contains("idle_timeout"),
            "{line}"
        );
    }
    assert_refused("--check-config", "not for a server");
}
