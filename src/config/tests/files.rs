use std::io::Write;

use anyhow::Result;

use super::{assert_refused, config};
use crate::config::Config;
use crate::config::auth_file::Credential;

const DEBIAN: &str = "# The cache's settings\n-d\nlogfile /var/log/cache.log\n\n-m 4G\n-p 7\n-u memcache\n-l 127.0.0.1\n-l ::1\n-o idle_timeout=5\n";
const RED_HAT: &str = "PORT=\"7\"\nUSER=\"memcached\"\nMAXCONN=\"9\"\nCACHESIZE=\"128\"\nOPTIONS=\"-l 127.0.0.1,::1 -M\"\n";

/// Writes `contents` to a file, and builds a config from the arguments `flag FILE` and `more`.
fn load(flag: &str, contents: impl AsRef<[u8]>, more: &str) -> Result<Config> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(contents.as_ref()).unwrap();
    Config::from_args(
        [flag, file.path().to_str().unwrap()]
            .into_iter()
            .chain(more.split_whitespace()),
    )
}

#[track_caller]
fn assert_means(contents: impl AsRef<[u8]>, more: &str, flags: &str) {
    assert_eq!(
        load("--config", contents, more).unwrap().report(),
        config(flags).report()
    );
}

#[track_caller]
fn assert_file_refused(flag: &str, contents: &[u8], line: usize, cause: &str) -> String {
    let message = format!("{:#}", load(flag, contents, "").unwrap_err());
    assert!(
        message.contains(&format!(", line {line}: ")) && message.contains(cause),
        "{message}"
    );
    message
}

/// Returns `text` in each of the forms in which editors may save it.
fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    vec![
        text.into(),
        marked.clone().into(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace(' ', "\t").replace('\n', " \t\n  ").into(),
        text.replace(' ', "\u{a0}").into(),
        text.trim_end().into(),
        [b"# Gr\xf6\xdfe\n", text.as_bytes(), b"\x1a"].concat(),
    ]
}

#[test]
fn debians_format_reads_the_same_however_it_is_saved() {
    let flags = "-d --logfile /var/log/cache.log -m 4096 -p 7 -u memcache -l 127.0.0.1,::1 -o idle_timeout=5";
    for contents in as_saved(DEBIAN) {
        assert_means(contents, "", flags);
    }
}

#[test]
fn red_hats_format_reads_the_same_however_it_is_saved() {
    for contents in as_saved(RED_HAT) {
        assert_means(
            contents,
            "",
            "-p 7 -u memcached -c 9 -m 128 -l 127.0.0.1,::1 -M",
        );
    }
}

#[test]
fn suses_format_reads_the_same_however_it_is_saved() {
    let suse = "## Type: string\nMEMCACHED_PARAMS=\"-l 127.0.0.1 -m 8\"\nMEMCACHED_USER=\"cache\"\nMEMCACHED_GROUP=\"web\"\n";
    for contents in as_saved(suse) {
        assert_means(contents, "", "-l 127.0.0.1 -m 8 -u cache --group web");
    }
}

#[test]
fn a_redirection_names_the_log_file() {
    for redirection in [
        ">> /log 2>&1",
        ">>/log 2>&1",
        "> /log 2>& 1",
        "2>> /log",
        "&>> /log",
        ">& /log",
        "2>/log >/dev/null",
        "1>/log",
    ] {
        for contents in [
            format!("OPTIONS=\"-vv {redirection}\""),
            format!("-vv {redirection}"),
        ] {
            assert_means(&contents, "", "-vv --logfile /log");
            assert_eq!(load("--config", &contents, "").unwrap().warnings, [""; 0]);
        }
    }
    assert_means("OPTIONS=\"-M 2>&1\"", "", "-M");
    assert_file_refused("--config", b"OPTIONS=\"-M >>\"", 1, ">> needs a file");
}

#[test]
fn quotes_comments_and_continued_lines_work_as_in_a_shell() {
    assert_means(
        b"-m \"8\" -c '9' # Gr\xf6\xdfe isn't set\n",
        "",
        "-m 8 -c 9",
    );
    assert_means(
        "export PORT = 7 # port\nOPTIONS=\"-M \\\n -C\n -F\"\nUSER=\n",
        "",
        "-p 7 -MCF",
    );
    let spaced = load("--config", "OPTIONS=\"-s '/a b'\"", "").unwrap();
    assert_eq!(spaced.network.unix_socket, Some("/a b".into()));
}

#[test]
fn a_variable_takes_its_last_value_and_options_override_the_others() {
    assert_means("OPTIONS=-M\nOPTIONS=\"-p 8\"\nPORT=7\n", "", "-p 8");
}

#[test]
fn flags_override_the_file() {
    let contents = "-m 8\n-vv\n-l 127.0.0.2\n--buffer-memory 3\n-o idle_timeout=5,track_sizes\n";
    let flags = "-m 16 -v -l 127.0.0.3 -o idle_timeout=9,read_buf_mem_limit=4";
    assert_means(contents, flags, &format!("{flags},track_sizes"));
}

#[test]
fn a_bad_config_line_is_named_with_its_cause() {
    let cases: [(&[u8], &str); 11] = [
        (b"-m lots", "unit k, m, g or t"),
        (b"-p\n-M", "a value is required"),
        (b"-o drop_privileges", "not supported"),
        (b"-o ext_path=/x", "expected FILE:SIZE"),
        (b"logfil /x", "did you mean 'logfile'?"),
        (b"CACHE_SIZE=8", "did you mean 'CACHESIZE'?"),
        (b"OPTIONS=\"$OPTIONS -M\"", "not expanded"),
        (b"OPTIONS=\"-M\nPORT=7", "never closed"),
        (b"-s /run/gr\xf6\xdfe", "UTF-8"),
        ("USER=“cache”".as_bytes(), "typographic quotes"),
        (b"--config /other", "command line"),
    ];
    for (line, cause) in cases {
        assert_file_refused("--config", &[b"# one\r\n\r\n", line].concat(), 3, cause);
    }
}

#[test]
fn a_file_that_cannot_be_read_is_named() {
    assert_refused(
        "--config /no/such/file",
        "cannot read the config file /no/such/file",
    );
    assert_refused("--config /dev/zero", "larger than");
    assert_refused("-Y /dev/null", "has no user:password line");
}

#[test]
fn logins_read_the_same_however_they_are_saved() {
    let expected = [("ann", "p:ä#ss"), ("bob", "it's")].map(|(user, password)| Credential {
        user: user.into(),
        password: password.into(),
    });
    for contents in as_saved("# web tier\nann:p:ä#ss\n\nbob : it's\n") {
        assert_eq!(
            load("-Y", contents, "").unwrap().logins.credentials,
            expected
        );
    }
}

#[test]
fn a_doubtful_login_is_refused_without_showing_the_password() {
    let cases: [(&[u8], &str); 7] = [
        (b"ann secret", "expected user:password"),
        (b":secret", "user is empty"),
        (b"ann:", "password is empty"),
        (b"\"ann:secret\"", "quotes"),
        (b"ann:'secret'", "quotes"),
        (b"ann:secret # web", "comment"),
        (b"ann:secret\xe4", "UTF-8"),
    ];
    for (line, cause) in cases {
        let message = assert_file_refused("-Y", &[b"bob:x\n", line].concat(), 2, cause);
        assert!(!message.contains("secret"), "{message}");
    }
}

#[test]
fn passwords_appear_in_no_output() {
    let config = load("-Y", "ann:secret\n", "").unwrap();
    let output = format!("{config:?}{}", config.report());
    let as_numbers = format!("{:?}", b"secret");
    assert!(!output.contains("secret") && !output.contains(&as_numbers));
    assert!(output.contains("auth_enabled_ascii yes"));
}

#[test]
fn udp_cannot_open_a_way_around_the_login() {
    let error = load("-Y", "ann:secret\n", "-U 5").unwrap_err();
    assert!(error.to_string().contains("-U cannot be used with -Y"));
}
