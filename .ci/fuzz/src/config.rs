//! Checks the reading of a config file (`--config`) and an auth file (`-Y` and `-S`). An input is
//! the config file, optionally followed by the mark `<auth>` and the auth file.
//!
//! - No error message and no printed `Config` may show the password with which the seeds' auth
//!   files begin.
//! - The outcome must be the same if both files are saved as Windows does, in UTF-16 with CRLF.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use memchr::memmem;
use nix::sys::memfd::{MFdFlags, memfd_create};
use ringcached::Config;

const AUTH_MARK: &[u8] = b"<auth>";
const PASSWORD: &str = "hunter2-hunter2";

thread_local! {
    static FILES: [File; 3] = ["config", "auth", "nodes"]
        .map(|name| memfd_create(name, MFdFlags::empty()).expect("a file in memory").into());
}

/// Returns the path of the auth file, for the environment variable that `-S` reads.
pub fn auth_path() -> String {
    FILES.with(|[_, auth, _]| path_of(auth))
}

fn path_of(file: &File) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Builds a `Config` from the input and checks the outcome. No server is started. The caller must
/// prevent lookups of host names.
pub fn check(input: &[u8]) {
    let (config, auth) = match memmem::find(input, AUTH_MARK) {
        Some(at) => (&input[..at], &input[at + AUTH_MARK.len()..]),
        None => (input, &b"user:word"[..]),
    };
    let outcome = read([config, auth]);
    if memmem::find(config, PASSWORD.as_bytes()).is_none() && is_first_password(auth) {
        assert!(!outcome.contains(PASSWORD), "{outcome}");
    }
    // Reading the files a second time doubles the cost, so only some inputs are read twice.
    if input.len().is_multiple_of(4)
        && let (Some(config), Some(auth)) = (as_windows_saves(config), as_windows_saves(auth))
    {
        assert_eq!(outcome, read([&config, &auth]));
    }
}

/// Returns whether [`PASSWORD`] occurs in the file only once, as the first user's password. If it
/// also occurred as a user name, a message could rightly show it.
fn is_first_password(auth: &[u8]) -> bool {
    let rest = auth.strip_prefix(format!("user:{PASSWORD}").as_bytes());
    rest.is_some_and(|rest| memmem::find(rest, PASSWORD.as_bytes()).is_none())
}

/// Reads the two files, and returns the settings or the error as text.
fn read([config, auth]: [&[u8]; 2]) -> String {
    let contents = [config, auth, b"127.0.0.1:11211"];
    let [config, auth, nodes] = FILES.with(|files| {
        [0, 1, 2].map(|n| {
            files[n].set_len(0).unwrap();
            files[n].write_all_at(contents[n], 0).unwrap();
            path_of(&files[n])
        })
    });
    // These flags override the config file's, so no input can make the server read another file.
    match Config::from_args([
        "--config",
        &config,
        "-Y",
        &auth,
        "--cluster-nodes",
        &nodes,
        "-t",
        "2",
    ]) {
        Ok(config) => format!("{config:?}"),
        Err(error) => format!("{error:#}"),
    }
}

/// Converts a file to UTF-16 with CRLF. Returns `None` unless the file is UTF-8 with Unix line
/// ends.
fn as_windows_saves(file: &[u8]) -> Option<Vec<u8>> {
    let text = str::from_utf8(file)
        .ok()
        .filter(|text| !text.contains(['\0', '\r']))?;
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    Some(text.encode_utf16().flat_map(u16::to_le_bytes).collect())
}
