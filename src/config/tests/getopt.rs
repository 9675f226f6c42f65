//! Checks that command lines which memcached accepts have the same meaning here.

use super::{assert_refused, config};
use crate::config::{Config, TlsMode};

/// Checks that `args` give the same settings as `plain`, and returns the warnings for `args`.
#[track_caller]
fn assert_means(args: &[&str], plain: &str) -> Vec<String> {
    let read = Config::from_args(args).unwrap_or_else(|error| panic!("{args:?}: {error:#}"));
    assert_eq!(read.report(), config(plain).report(), "{args:?}");
    read.warnings
}

#[test]
fn a_value_is_glued_on_follows_spaces_or_is_the_next_word() {
    let cases = [
        "-p 7",
        "-U 0",
        "-s /s",
        "-a 770",
        "-l ::1",
        "-u me",
        "-m 8",
        "-c 9",
        "-P /p",
        "-f 2",
        "-n 64",
        "-t 3",
        "-R 5",
        "-b -1",
        "-B ascii",
        "-I 2m",
        "-e /e",
        "-o track_sizes",
    ];
    for plain in cases {
        for word in [
            plain.to_owned(),
            plain.replace(' ', ""),
            plain.replace(' ', " \t "),
        ] {
            assert_eq!(assert_means(&[&word], plain), [""; 0]);
        }
    }
    assert_means(&["-Mvp 7", "--user= me"], "-M -v -p 7 -u me");
}

#[test]
fn a_malformed_number_is_read_as_memcached_reads_it_with_a_warning() {
    let cases = [
        ("-U off", "-U 0"),
        ("-U ", "-U 0"),
        ("-b none", "-b 0"),
        ("-c 100x", "-c 100"),
        ("-t 2.5", "-t 2"),
        ("-f 1.2x", "-f 1.2"),
        ("-m 4X", "-m 4"),
        ("-m 32 -c 55", "-m 32"),
        ("-m 32 64", "-m 32"),
        ("-o idle_timeout=5s", "-o idle_timeout=5"),
        ("-o slab_automove=off", "-o slab_automove=0"),
        ("-o track_sizes=yes", "-o track_sizes"),
        ("-n 600000", "-n 524288"),
    ];
    for (word, plain) in cases {
        let warnings = assert_means(&[word], plain);
        assert!(
            matches!(&warnings[..], [one] if one.starts_with(&word[..2])),
            "{word}: {warnings:?}"
        );
    }
    assert_means(&["-p off", "-s /s"], "-s /s");
}

#[test]
fn a_word_that_comes_to_an_unusable_zero_is_refused_by_the_name_of_its_flag() {
    for flag in ["-c", "-t", "-R", "-m", "-n", "-f", "-I", "-a"] {
        assert_refused(&format!("{flag} off"), &format!("'off' for {flag}"));
    }
    assert_refused("-p off", "-p 0");
}

#[test]
fn negative_numbers_mean_what_they_do_in_memcached() {
    assert_means(&["-p", "-1"], "-l 127.0.0.1:0");
    assert_means(&["-o", "idle_timeout=-1,temporary_ttl=-5"], "");
    assert_eq!(
        config("-U -1").network.udp_addresses,
        ["127.0.0.1:0".parse().unwrap()]
    );
}

#[test]
fn a_word_that_belongs_to_no_flag_is_passed_over() {
    let warnings = assert_means(&["memcached", "-m", "8", "", "-M", "--", "-C"], "-m 8 -M");
    let expected =
        ["memcached", "-C"].map(|it| format!("'{it}' belongs to no flag, and is ignored"));
    assert_eq!(warnings, expected);
}

#[test]
fn our_flags_leave_memcacheds_abbreviations_alone() {
    assert_means(
        &["--con", "9", "--lo", "--da", "--verbose=2"],
        "-c 9 -k -d -v",
    );
}

#[test]
fn addresses_may_be_separated_by_semicolons_and_end_in_a_separator() {
    assert_means(&["-l", "127.0.0.1;::1,"], "-l 127.0.0.1,::1");
}

#[test]
fn optional_client_certificates_without_an_authority_are_not_asked_for() {
    let config = config("-Z -o ssl_chain_cert=c.pem,ssl_verify_mode=1");
    assert_eq!(config.network.listeners[0].tls, TlsMode::ServerOnly);
    assert!(config.warnings[0].contains("without ssl_ca_cert"));
    assert_refused(
        "-Z -o ssl_chain_cert=c.pem,ssl_verify_mode=3",
        "ssl_ca_cert",
    );
}

#[test]
fn an_option_that_protects_the_server_is_never_passed_over() {
    let options = [
        ("-Y file", "-Y"),
        ("-Yfile", "-Y"),
        ("--auth-file=file", "-Y"),
        ("--auth file", "-Y"),
        ("-c 5 -vS", "-S"),
        ("--enable-sasl", "-S"),
        ("-Z", "-Z"),
        ("-o ssl_verify_mode=2", "-o ssl_verify_mode"),
        ("-ossl_min_version=3", "-o ssl_min_version"),
        ("--extended=ssl_ca_cert=ca", "-o ssl_ca_cert"),
        ("-o drop_privileges", "-o drop_privileges"),
        ("-l 127.0.0.1", "-l"),
        ("-p 0", "-p"),
        ("-s /s", "-s"),
        ("--user=me", "-u"),
        ("-F", "-F"),
        ("-W", "-W"),
        ("--disable-dumping", "-X"),
        ("--config file", "--config"),
    ];
    let holders = [
        "-m 64",
        "-U off",
        "-N 1",
        "-P /p",
        "-o hashpower=16",
        "-o track_sizes=yes",
        "--verbose=2",
        "memcached",
        "",
    ];
    let assert_kept = |args: &[&str], name: &str| {
        let message = Config::from_args(args).expect_err(name).to_string();
        let expected = format!("so {name} would be ignored");
        assert!(message.contains(&expected), "{args:?}: {message}");
    };
    for (option, name) in options {
        for holder in holders {
            assert_kept(&[&format!("{holder} {option}")], name);
        }
        assert_kept(&["--", option], name);
    }
    assert_kept(&["-U", "-S"], "-S");
    assert_kept(
        &["-o", "modern,", "ssl_verify_mode=2"],
        "-o ssl_verify_mode",
    );
}

#[test]
fn a_value_that_only_resembles_a_protective_option_is_taken() {
    for word in ["-P ssl_key", "-P /run/a-S/my - file", "-m 64 -P/Srv -vv"] {
        assert!(Config::from_args([word]).is_ok(), "{word}");
    }
}
