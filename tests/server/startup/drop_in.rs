//! The real binary in memcached's place: under its name, with its options, variables and files.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use nix::unistd::geteuid;
use tempfile::tempdir;

use crate::common::{BINARY, ServerProcess, run_to_end};

/// Runs a command that must fail, and returns its message.
#[track_caller]
fn refusal(command: &mut Command) -> String {
    let output = run_to_end(command);
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{message}");
    message
}

/// Returns a command that runs the server without root. It runs a copy of the binary in `dir`,
/// because other users may have no access to the build directory.
fn unprivileged(dir: &Path) -> Command {
    let copied = Command::new("cp").arg(BINARY).arg(dir).status();
    assert!(copied.unwrap().success());
    fs::set_permissions(dir, fs::Permissions::from_mode(0o755)).unwrap();
    let mut command = Command::new(dir.join("ringcached"));
    if geteuid().is_root() {
        command.uid(65534).gid(65534);
    }
    command
}

fn with_sasl() -> Command {
    let mut command = ServerProcess::command(&["-S"]);
    command
        .env_remove("MEMCACHED_SASL_PWDB")
        .env_remove("SASL_CONF_PATH");
    command
}

/// Returns whether the server accepts this login by SASL PLAIN.
fn admits(server: &ServerProcess, user: &str, password: &str) -> bool {
    let message = format!("\0{user}\0{password}");
    let (status, _) = server
        .connect()
        .ask_binary(0x21, "PLAIN", message.as_bytes());
    status == 0
}

#[test]
fn sasl_takes_its_logins_from_the_file_that_the_environment_names() {
    let dir = tempdir().unwrap();
    let (logins, host) = (
        dir.path().join("logins"),
        nix::unistd::gethostname().unwrap(),
    );
    let host = host.to_str().unwrap();
    let lines =
        format!("chat@far.example:one\nweb@{host}:two\ntest:three:::\nodd::\nann:four:1000:x\n");
    fs::write(&logins, lines).unwrap();
    let conf = format!("mech_list: plain\nsasldb_path: {}\n", logins.display());
    fs::write(dir.path().join("memcached.conf"), conf).unwrap();

    for (variable, path) in [
        ("MEMCACHED_SASL_PWDB", &*logins),
        ("SASL_CONF_PATH", dir.path()),
    ] {
        let server = ServerProcess::spawn(with_sasl().env(variable, path));
        assert!(admits(&server, "chat@far.example", "one"));
        assert!(admits(&server, &format!("web@{host}"), "two"));
        assert!(admits(&server, "web", "two"));
        assert!(admits(&server, "test", "three"));
        assert!(admits(&server, "ann", "four") && admits(&server, "ann", "four:1000:x"));
        assert!(!admits(&server, "ann", "fou") && !admits(&server, "ann", "1000"));
        for (identity, status) in [(host, 0), ("far.example", 0x20)] {
            let message = format!("web@{identity}\0web\0two");
            assert_eq!(
                server
                    .connect()
                    .ask_binary(0x21, "PLAIN", message.as_bytes())
                    .0,
                status
            );
        }
        assert!(!admits(&server, "chat", "one"));
        assert!(!admits(&server, "web", "one"));
        assert!(!admits(&server, "odd", ""));
        assert!(
            server
                .connect()
                .set("key", "value")
                .starts_with("CLIENT_ERROR")
        );
    }
}

#[test]
fn sasl_never_starts_open_and_says_how_to_make_its_file() {
    let dir = tempdir().unwrap();
    let file = |name: &str, contents: &[u8]| {
        fs::write(dir.path().join(name), contents).unwrap();
        dir.path().join(name)
    };
    let unusable = [
        dir.path().join("missing"),
        file("empty", b""),
        file(
            "database",
            b"\0\0\0\0\x01\0\0\0\0\0\0\0a\x15\x06\0chat\0secret",
        ),
    ];
    let mut messages = vec![refusal(&mut with_sasl())];
    messages.extend(unusable.map(|path| refusal(with_sasl().env("MEMCACHED_SASL_PWDB", path))));
    for message in messages {
        assert!(
            message.contains("set MEMCACHED_SASL_PWDB=FILE"),
            "{message}"
        );
        assert!(!message.contains("secret"), "{message}");
    }

    let mut command = with_sasl();
    command.env("MEMCACHED_SASL_PWDB", file("logins", b"chat:secret\n"));
    command.env(
        "SASL_CONF_PATH",
        file("conf", b"mech_list: scram-sha-256\n"),
    );
    assert!(refusal(&mut command).contains("only SASL PLAIN"));
}

#[test]
fn under_memcacheds_name_it_gives_memcacheds_version() {
    let dir = tempdir().unwrap();
    let link = dir.path().join("memcached");
    symlink(BINARY, &link).unwrap();
    let printed = |program: &Path, flag| {
        let output = run_to_end(Command::new(program).arg(flag));
        String::from_utf8(output.stdout).unwrap()
    };
    let own = concat!("ringcached ", env!("CARGO_PKG_VERSION"));
    assert_eq!(printed(&link, "-V"), "memcached 1.6.45\n");
    for flag in ["-h", "--help"] {
        assert!(printed(&link, flag).starts_with(&format!("memcached 1.6.45 ({own})\n")));
        assert!(!printed(BINARY.as_ref(), flag).contains("1.6.45"));
    }
    assert_eq!(printed(BINARY.as_ref(), "-V"), format!("{own}\n"));
}

#[test]
fn a_harness_finds_its_free_ports_in_the_port_file() {
    let dir = tempdir().unwrap();
    let file = dir.path().join("ports");
    let mut command = Command::new(BINARY);
    let server = ServerProcess::spawn(
        command
            .args(["-p", "-1", "-U", "-1"])
            .env("MEMCACHED_PORT_FILENAME", &file),
    );
    let ports = fs::read_to_string(file).unwrap();
    let tcp = format!("TCP INET: {}\nUDP INET: ", server.addresses[0].port());
    let udp = ports.strip_prefix(&tcp).expect(&ports).trim();
    assert!(server.log().contains(&format!("udp:127.0.0.1:{udp} ")));
}

/// Writes an 8 MB imitation of memcached's memory file. Each of its first four pages starts with a
/// pointer, as memcached's pages do, and the pointers are `stride` bytes apart.
fn write_image(path: &Path, stride: u64) {
    let file = fs::File::create(path).unwrap();
    file.set_len(8 << 20).unwrap();
    for page in 0..4 {
        let link: u64 = 0x7fa6_ef00_0060 + page * stride;
        file.write_all_at(&link.to_ne_bytes(), (page << 20) + 8)
            .unwrap();
    }
}

#[test]
fn memcacheds_memory_file_gives_way_to_an_empty_cache() {
    let dir = tempdir().unwrap();
    let (path, meta) = (dir.path().join("memory"), dir.path().join("memory.meta"));
    let args = ["-e", path.to_str().unwrap()];
    for stopped_gracefully in [true, false] {
        write_image(&path, 1 << 20);
        if stopped_gracefully {
            fs::write(&meta, "Tmain\nKslab_config 1.25\n").unwrap();
        }
        let mut server = ServerProcess::start(&args);
        assert!(server.log().contains("is memcached's memory file"));
        assert!(!meta.exists());
        assert_eq!(server.connect().stat("curr_items"), 0);
        assert_eq!(server.connect().set("key", "value"), "STORED");
        server.signal(Signal::SIGUSR1);
        assert!(server.wait().success());
        assert_eq!(ServerProcess::start(&args).connect().stat("curr_items"), 1);
    }
}

#[test]
fn any_other_file_in_its_place_is_left_alone() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("memory");
    write_image(&path, 1 << 30);
    let scattered = fs::read(&path).unwrap();
    for contents in [
        scattered,
        vec![0; 2 << 20],
        vec![b'x'; 2 << 20],
        b"notes\n".into(),
    ] {
        fs::write(&path, &contents).unwrap();
        refusal(&mut ServerProcess::command(&["-e", path.to_str().unwrap()]));
        assert!(fs::read(&path).unwrap() == contents);
    }
}

/// The options in `memcached -h` of 1.6.45 that start a server, other than `-d`, which has tests of
/// its own. A `|` separates the spellings of one option.
const OPTIONS: &str = "-p 11211|--port=11211; -U 0|--udp-port=0; -s socket|--unix-socket=socket; \
    -a 700|--unix-mask=700; -A|--enable-shutdown; -l notls:proto[ascii]:tag_a_:127.0.0.1:0|--listen=127.0.0.1:0; \
    -u root|--user=root; -m 16|--memory-limit=16; -M|--disable-evictions; -c 50|--conn-limit=50; \
    -v|--verbose|-vv|-vvv; -P pid|--pidfile=pid; -f 1.25|--slab-growth-factor=1.25; \
    -n 48|--slab-min-size=48; -L|--enable-largepages; -t 4|--threads=4; -R 20|--max-reqs-per-event=20; \
    -C|--disable-cas; -b 1024|--listen-backlog=1024; -B auto|--protocol=binary; -I 1m|--max-item-size=1m; \
    -F|--disable-flush-all; -X|--disable-dumping; -W|--disable-watch; -Y logins|--auth-file=logins; \
    -e memory|--memory-file=memory; -Z|--enable-ssl; -N 1|--napi_ids=1; -r|--enable-coredumps; \
    -D :; -k|--lock-memory; -o modern|--extended=modern";
const EXTENDED: &str = "maxconns_fast no_maxconns_fast hashpower=20 tail_repair_time=3600 hash_algorithm=xxh3 \
    no_lru_crawler lru_crawler_sleep=100 lru_crawler_tocrawl=0 read_buf_mem_limit=0 no_lru_maintainer \
    hot_lru_pct=20 warm_lru_pct=40 hot_max_factor=0.2 warm_max_factor=2 temporary_ttl=61 idle_timeout=0 \
    slab_chunk_max=512 watcher_logbuf_size=256 worker_logbuf_size=64 track_sizes no_hashexpand no_modern \
    sock_cookie_id=1 slab_automove_freeratio=0.01 ssl_key=server.pem ssl_keyformat=2 ssl_verify_mode=1 ssl_ciphers=HIGH \
    ssl_ca_cert=server.pem ssl_wbuf_size=16 ssl_session_cache ssl_kernel_tls ssl_min_version=0 \
    ext_path=flash:8m ext_page_size=64 ext_wbuf_size=4 ext_threads=1 ext_item_size=512 ext_item_age=60 \
    ext_low_ttl=0 ext_drop_unread ext_recache_rate=2000 ext_compact_under=1 ext_drop_under=1 ext_max_frag=0.8 \
    ext_max_sleep=1000";

#[test]
fn every_option_in_memcacheds_help_starts_a_server() {
    let dir = tempdir().unwrap();
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let pem = identity.cert.pem() + &identity.signing_key.serialize_pem();
    fs::write(dir.path().join("server.pem"), pem).unwrap();
    fs::write(dir.path().join("logins"), "ann:secret\n").unwrap();
    let command = |option: &str| {
        let mut command =
            ServerProcess::command(&["-m", "8", "-t", "1", "-o", "ssl_chain_cert=server.pem"]);
        command.current_dir(dir.path()).args(option.split(' '));
        command
    };
    let manual = include_str!("../../../docs/configuration.md");
    let (_, idle_options) = manual.split_once("## Accepted with no effect").unwrap();

    let flags = OPTIONS
        .split("; ")
        .flat_map(|spellings| spellings.split('|'))
        .map(str::to_owned);
    for option in flags.chain(EXTENDED.split(' ').map(|option| format!("-Z -o {option}"))) {
        // `-r` and `-k` need limits that only root may raise. If the limit is too low, the server
        // must say so.
        let needs_limit = ["-r", "--enable-coredumps", "-k", "--lock-memory"].contains(&&*option);
        let check = || run_to_end(command(&option).arg("--check-config"));
        if let Some(output) = needs_limit
            .then(check)
            .filter(|output| !output.status.success())
        {
            assert!(
                String::from_utf8_lossy(&output.stderr).contains("ulimit"),
                "{output:?}"
            );
            continue;
        }
        let server = ServerProcess::spawn(&mut command(&option));
        let name = option
            .trim_start_matches("-Z -o ")
            .split(['=', ' '])
            .next()
            .unwrap();
        if server.log().contains(&format!("{name} has no effect: ")) && name != "-u" {
            assert!(idle_options.contains(&format!("{name}`")), "{name}");
        }
    }
}

#[test]
fn a_socket_mark_that_may_not_be_set_is_warned_of_and_the_server_starts() {
    let dir = tempdir().unwrap();
    let command = || {
        let mut command = unprivileged(dir.path());
        command.args(["-l", "127.0.0.1:0", "-m", "8", "-o", "sock_cookie_id=7"]);
        command
    };
    let warning = "sock_cookie_id needs root or CAP_NET_ADMIN";
    let checked = run_to_end(command().arg("--check-config"));
    assert!(checked.status.success(), "{checked:?}");
    assert!(String::from_utf8_lossy(&checked.stderr).contains(warning));
    let server = ServerProcess::spawn(&mut command());
    assert!(server.log().contains(warning));
    assert_eq!(server.connect().set("k", "v"), "STORED");
}

#[test]
fn a_socket_in_a_setgid_folder_keeps_the_folders_group_and_a_port_beside_it_is_warned_of() {
    let dir = tempdir().unwrap();
    if geteuid().is_root() {
        chown(dir.path(), Some(65534), Some(33)).unwrap();
    }
    fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o2755)).unwrap();
    let path = dir.path().join("cache.sock");
    let flags = ["-u", "nobody", "-s", path.to_str().unwrap(), "-a", "770"];
    let server = ServerProcess::start(&flags);
    let (socket, folder) = (path.metadata().unwrap(), dir.path().metadata().unwrap());
    assert_eq!((socket.uid(), socket.gid()), (folder.uid(), folder.gid()));
    assert!(
        server
            .log_line("which memcached keeps shut")
            .unwrap()
            .contains("give -p 0")
    );
    drop(server);

    let server =
        ServerProcess::spawn(
            Command::new(BINARY)
                .args(flags)
                .args(["-p", "0", "-l", "127.0.0.1"]),
        );
    assert!(server.addresses.is_empty() && !server.log().contains("keeps shut"));
}
