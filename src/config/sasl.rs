//! `-S`: reads the logins from memcached's plain-text SASL password file, which environment
//! variables name.
//!
//! Only the PLAIN mechanism is supported, and Cyrus SASL's own database cannot be read. If the
//! setup needs another mechanism or that database, the start fails, so that the server never runs
//! without the protection that was asked for.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::auth_file::{self, Credential};
use super::text::read_lines;

const PASSWORD_FILE: &str = "MEMCACHED_SASL_PWDB";
const CONF_PATH: &str = "SASL_CONF_PATH";

const HOW_TO: &str = "-S needs a text file of user@host:password lines (a database of saslpasswd2 \
    cannot be read). Make one with `(umask 077; echo 'app@localhost:PASSWORD' >FILE)`, and set \
    MEMCACHED_SASL_PWDB=FILE or give -Y FILE instead of -S";

/// The settings of SASL's `memcached.conf` that matter here.
#[derive(Default)]
struct Conf {
    mechanisms: Option<String>,
    database: Option<PathBuf>,
}

/// Returns the path of the password file, from `MEMCACHED_SASL_PWDB` or else from SASL's
/// `memcached.conf`.
pub(super) fn find_file() -> Result<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let conf_file = variable(CONF_PATH).and_then(|paths| {
        let candidates =
            env::split_paths(&paths).flat_map(|path| [path.join("memcached.conf"), path]);
        candidates.into_iter().find(|path| path.is_file())
    });
    let conf = conf_file
        .as_deref()
        .map(read_conf)
        .transpose()?
        .unwrap_or_default();
    if let Some(list) = conf.mechanisms {
        ensure!(
            list.split_whitespace()
                .any(|name| name.eq_ignore_ascii_case("plain")),
            "-S speaks only SASL PLAIN, which 'mech_list: {list}' in {CONF_PATH} rules out"
        );
    }
    let path = variable(PASSWORD_FILE).map(PathBuf::from).or(conf.database);
    path.context(HOW_TO)
}

/// Reads the password file at `path`. Returns at least one login.
pub(super) fn read_logins(path: &Path) -> Result<Vec<Credential>> {
    let logins = auth_file::read(path).map_err(|error| anyhow!("{error:#}. {HOW_TO}"))?;
    let host = nix::unistd::gethostname().unwrap_or_default();
    let realm = [b"@", host.as_encoded_bytes()].concat();
    Ok(logins
        .iter()
        .flat_map(|login| spellings(login, &realm))
        .collect())
}

fn read_conf(path: &Path) -> Result<Conf> {
    let lines = read_lines(path).with_context(|| format!("-S cannot read {}", path.display()))?;
    let mut conf = Conf::default();
    for (name, value) in lines.iter().filter_map(|line| line.text.split_once(':')) {
        match name.trim() {
            "mech_list" => conf.mechanisms = Some(value.trim().to_owned()),
            "sasldb_path" => conf.database = Some(value.trim().into()),
            _ => {}
        }
    }
    Ok(conf)
}

/// Returns every login that one line of the file allows.
///
/// If the user's realm is this host's name, a client may leave the realm out. A line may have
/// further fields, as in `ann:secret:1000:`, so the password may end at any colon, as in memcached.
fn spellings(login: &Credential, realm: &[u8]) -> Vec<Credential> {
    let Credential { user, password } = login;
    let users = [Some(&user[..]), user.strip_suffix(realm)];
    let ends = std::iter::once(password.len()).chain(memchr::memchr_iter(b':', password));
    let mut logins = Vec::new();
    for end in ends.filter(|&end| end > 0) {
        for user in users.into_iter().flatten().filter(|it| !it.is_empty()) {
            let (user, password) = (user.to_vec(), password[..end].to_vec());
            logins.push(Credential { user, password });
        }
    }
    logins
}
