//! `--metrics` and `stats hotkeys`, on the real binary.

use std::io::Write;
use std::net::SocketAddr;
use std::process::Command;

use crate::common::{BINARY, Client, ServerProcess, on_both_drivers, run_to_end, wait_until};
use crate::model::start_in;
use crate::persistence::copy_of;
use crate::readiness::start_loading;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use nix::sys::signal::Signal;

pub const METRICS: [&str; 2] = ["--metrics", "127.0.0.1:0"];

fn start(args: &[&str]) -> (ServerProcess, Http) {
    let server = ServerProcess::start(&[&METRICS, args].concat());
    let http = Http::of(&server);
    (server, http)
}

pub struct Http(SocketAddr);

pub struct HttpReply {
    status: u16,
    head: String,
    pub body: String,
}

impl Http {
    pub fn of(server: &ServerProcess) -> Self {
        Self(server.metrics_address())
    }

    fn exchange(&self, request: impl AsRef<[u8]>) -> HttpReply {
        let mut client = Client::connect(self.0);
        client.send(request);
        HttpReply::read(client)
    }

    pub fn get(&self, path: &str) -> HttpReply {
        self.exchange(format!("GET {path} HTTP/1.1\r\nHost: cache\r\n\r\n"))
    }

    pub fn get_as(&self, login: &str, path: &str) -> HttpReply {
        let login = BASE64_STANDARD.encode(login);
        self.exchange(format!(
            "GET {path} HTTP/1.1\r\nauthorization: Basic {login}\r\n\r\n"
        ))
    }
}

impl HttpReply {
    fn read(mut client: Client) -> Self {
        let text = String::from_utf8(client.rest()).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Self {
            status: head[9..12].parse().unwrap(),
            head: head.to_owned(),
            body: body.to_owned(),
        }
    }

    #[track_caller]
    pub fn sample(&self, series: &str) -> f64 {
        let value = |line: &str| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok();
        let value = self.body.lines().find_map(value);
        value.unwrap_or_else(|| panic!("no {series} in:\n{}", self.body))
    }
}

fn read_often(client: &mut Client, key: &str, times: usize) {
    assert_eq!(
        client.ask(&format!("get{}", format!(" {key}").repeat(times))),
        "END"
    );
}

#[test]
fn commands_are_counted_under_the_exporters_names() {
    let (server, http) = start(&[]);
    let mut client = server.connect();
    client.set("a", "1");
    client.set("b", "2");
    client.get("a");
    client.get("missing");
    assert_eq!(client.ask("add a 0 0 1\r\nx"), "NOT_STORED");
    assert_eq!(client.ask("cas missing 0 0 1 1\r\nx"), "NOT_FOUND");
    for _ in 0..4 {
        assert_eq!(client.ask("cas a 0 0 1 987654321\r\nx"), "EXISTS");
    }
    let metrics = http.get("/metrics");
    for (series, expected) in [
        ("memcached_up", 1),
        ("memcached_current_items", 2),
        ("memcached_current_connections", 1),
        (r#"memcached_commands_total{command="get",status="hit"}"#, 1),
        (
            r#"memcached_commands_total{command="get",status="miss"}"#,
            1,
        ),
        (r#"memcached_commands_total{command="set",status="hit"}"#, 3),
        (
            r#"memcached_commands_total{command="cas",status="miss"}"#,
            1,
        ),
        (
            r#"memcached_commands_total{command="cas",status="badval"}"#,
            4,
        ),
        (
            r#"memcached_slab_commands_total{slab="1",command="set",status="hit"}"#,
            2,
        ),
        (r#"memcached_slab_current_items{slab="1"}"#, 2),
        ("memcached_lru_crawler_enabled", 1),
        ("ringcached_cmd_get_total", 2),
    ] {
        assert_eq!(metrics.sample(series), f64::from(expected), "{series}");
    }
    assert_eq!(client.stat("cmd_set"), 8);
    assert_eq!(client.stats("slabs")["1:cmd_set"], "6");
    assert_eq!(client.stats("settings")["metrics"], http.0.to_string());
}

#[test]
fn reads_that_touch_have_metrics_of_their_own_and_stay_touches_in_stats() {
    let (server, http) = start(&[]);
    let mut client = server.connect();
    client.set("a", "1");
    for (request, reply) in [
        ("touch a 0", "TOUCHED"),
        ("touch z 0", "NOT_FOUND"),
        ("mg a T0", "HD"),
        ("mg z T0 v", "EN"),
        ("gat 0 y z", "END"),
        ("gats 0 a", "VALUE a 0 1"),
    ] {
        assert!(client.ask(request).starts_with(reply), "{request}");
    }
    let (metrics, mut client) = (http.get("/metrics"), server.connect());
    assert_eq!(metrics.sample("ringcached_gat_hits_total"), 2.0);
    assert_eq!(metrics.sample("ringcached_gat_misses_total"), 3.0);
    let stats = ["cmd_get", "touch_hits", "touch_misses"].map(|name| client.stat(name));
    assert_eq!(stats, [0, 3, 4]);
}

#[test]
fn the_evictions_of_a_replay_never_show_and_its_journal_is_not_off() {
    let directory = tempfile::tempdir().unwrap();
    let server = start_in(directory.path(), &["--journal"]);
    let mut client = server.connect();
    for number in 0..100_000 {
        client.send(format!("set {number} 0 0 200 noreply\r\n{number:200}\r\n"));
    }
    assert_eq!(client.set("last", "value"), "STORED");
    drop(server);

    wait_until(
        "a scrape has met a replay that has filled the memory",
        || {
            // A server compacts its journal after the replay, so each attempt needs its own files.
            let copy = copy_of(directory.path());
            let path = copy.path().to_str().unwrap();
            let (_server, address) =
                start_loading(&["--journal", "--data-dir", path, "-m8", "-t1"]);
            let mut has_met_it = false;
            wait_until("the replay has ended", || {
                let metrics = Http(address).get("/metrics");
                assert_eq!(metrics.sample("ringcached_journal_enabled"), 1.0);
                assert_eq!(metrics.sample("memcached_items_evicted_total"), 0.0);
                assert_eq!(metrics.sample("memcached_items_total"), 0.0);
                let has_ended = metrics.sample("ringcached_load_evictions_total") > 0.0;
                has_met_it |=
                    !has_ended && metrics.sample("ringcached_slab_global_page_pool") == 0.0;
                has_ended
            });
            has_met_it
        },
    );
}

#[test]
fn every_kind_of_move_between_queues_is_a_stat_and_a_metric() {
    let (server, http) = start(&[]);
    let mut client = server.connect();
    assert_eq!(client.set("key", "value"), "STORED");
    let (items, metrics) = (client.stats("items"), http.get("/metrics"));
    for name in ["moves_to_cold", "moves_to_warm", "moves_within_lru"] {
        assert!(client.stats("").contains_key(name), "{name}");
        assert!(items.keys().any(|key| key.ends_with(name)), "{name}");
        metrics.sample(&format!("memcached_lru_crawler_{name}_total"));
        assert!(
            metrics
                .body
                .contains(&format!("\nmemcached_slab_items_{name}{{"))
        );
    }
}

#[test]
fn every_loop_shows_its_load_and_stops_cleanly_beside_a_stalled_client() {
    on_both_drivers(&METRICS, |server| {
        let (http, mut client) = (Http::of(server), server.connect());
        client.set("a", "1");
        let of_loops = |name: &str| {
            let metrics = http.get("/metrics");
            [0, 1, 2].map(|n| metrics.sample(&format!("ringcached_loop_{name}{{loop=\"{n}\"}}")))
        };
        assert_eq!(of_loops("connections").iter().sum::<f64>(), 1.0);
        let before = of_loops("cpu_seconds_total");
        wait_until("every loop has used more CPU time", || {
            let after = of_loops("cpu_seconds_total");
            after
                .iter()
                .zip(before)
                .all(|(&after, before)| after > before)
        });
        let _stalled = Client::connect(http.0);
        assert_eq!(http.get("/healthz").body, "ok\n");
        server.signal(Signal::SIGTERM);
        assert!(server.wait().success());
    });
}

#[test]
fn it_answers_at_the_connection_limit() {
    let (server, http) = start(&["-c", "2", "-t", "1"]);
    let mut clients = [server.connect(), server.connect()];
    clients
        .iter_mut()
        .for_each(|client| assert_eq!(client.ask("mn"), "MN"));
    assert_eq!(server.connect().line(), "ERROR Too many open connections");
    assert_eq!(
        http.get("/metrics")
            .sample("memcached_connections_rejected_total"),
        1.0
    );
    assert_eq!(http.get("/healthz").status, 200);
}

#[test]
fn stalled_clients_block_nobody_and_are_closed() {
    let (_server, http) = start(&[]);
    let stall = |_| {
        let mut client = Client::connect(http.0);
        client.send("GET /metr");
        client
    };
    let mut stalled: Vec<_> = (0..100).map(stall).collect();
    assert_eq!(http.get("/metrics").status, 200);
    let mut slow = stalled.pop().unwrap();
    slow.send("ics HTTP/1.0\r\n\r\n");
    assert_eq!(HttpReply::read(slow).sample("memcached_up"), 1.0);
    stalled
        .iter_mut()
        .for_each(|client| assert_eq!(client.rest(), b""));
}

#[test]
fn bad_requests_get_the_status_that_says_why() {
    let (_server, http) = start(&[]);
    let endless = format!("GET / HTTP/1.1\r\nCookie: {}", "x".repeat(100_000));
    for (request, status) in [
        ("GET /nothing HTTP/1.1\r\n\r\n", 404),
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
        ("stats\r\n", 400),
        ("\0\u{1}", 400),
        (&endless, 431),
        ("GET /healthz?verbose HTTP/1.0\n\n", 200),
        ("OPTIONS /healthz HTTP/1.0\r\n\r\n", 200),
    ] {
        assert_eq!(http.exchange(request).status, status, "{request:.40}");
    }
    let (page, head) = (http.get("/"), http.exchange("HEAD / HTTP/1.1\r\n\r\n"));
    assert!(
        page.head
            .contains(&format!("Content-Length: {}\r\n", page.body.len()))
    );
    assert_eq!((head.head, head.body), (page.head, String::new()));
}

#[test]
fn a_port_in_use_stops_the_start() {
    let (_server, http) = start(&[]);
    let mut second = Command::new(BINARY);
    second.args(["-l", "127.0.0.1:0", "--metrics", &http.0.to_string()]);
    let output = run_to_end(&mut second);
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("for --metrics"));
}

#[test]
fn hot_keys_are_listed_hottest_first_as_text() {
    let (server, http) = start(&[]);
    let mut client = server.connect();
    read_often(&mut client, "warm", 200);
    read_often(&mut client, r#"<b>"\"#, 400);
    let binary = BASE64_STANDARD.encode(b"a b\n\xff");
    assert_eq!(client.ask(&format!("mg {binary} b")), "EN");

    client.send("stats hotkeys\r\n");
    for key in [r#"<b>"\"#, "warm", "a%20b%0A%FF"] {
        let line = client.line();
        let rate = line.strip_prefix(&format!("STAT {key} ")).expect(&line);
        assert!(rate.parse::<f64>().unwrap() > 0.0);
    }
    assert_eq!(client.line(), "END");
    assert_eq!(http.get("/hotkeys").body.lines().count(), 3);
    let metrics = http.get("/metrics");
    assert!(metrics.sample(r#"ringcached_hot_key_requests_per_second{key="<b>\"\\"}"#) >= 10.0);
    assert!(!metrics.body.contains("a%20b"));
}

#[test]
fn the_busiest_prefixes_are_listed_first() {
    let (server, http) = start(&["-D", ":"]);
    let mut client = server.connect();
    for prefix in 0..20 {
        client.set(&format!("a{prefix}:key"), "value");
    }
    client.set("cart:1", "value");
    assert_eq!(client.ask("mg cart:1"), "HD");
    assert_eq!(client.ask("mg cart:2"), "EN");
    let body = http.get("/prefixes").body;
    assert_eq!(
        body.lines().next(),
        Some("PREFIX cart get 2 hit 1 set 1 del 0")
    );
    assert_eq!(body.lines().count(), 10);
}

#[test]
fn no_key_is_shown_when_dumps_are_disabled() {
    let (server, http) = start(&["-X"]);
    let mut client = server.connect();
    read_often(&mut client, "secret", 400);
    assert_eq!(
        client.ask("stats hotkeys"),
        "CLIENT_ERROR stats hotkeys not allowed"
    );
    assert_eq!(http.get("/hotkeys").status, 403);
    assert_eq!(http.get("/prefixes").status, 403);
    assert!(!http.get("/metrics").body.contains("secret"));
}

#[test]
fn keys_need_the_login() {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "ops:pass:word").unwrap();
    let (server, http) = start(&["-Y", file.path().to_str().unwrap()]);
    let mut client = server.connect();
    assert!(client.ask("get stranger").starts_with("CLIENT_ERROR"));
    assert_eq!(client.set("login", "ops pass:word"), "STORED");
    read_often(&mut client, "secret", 400);

    for path in ["/", "/hotkeys", "/prefixes", "/compression"] {
        let refusal = http.get(path);
        assert_eq!(refusal.status, 401);
        assert!(refusal.head.contains("WWW-Authenticate: Basic"));
    }
    for path in ["/", "/hotkeys", "/prefixes", "/metrics"] {
        for wrong in ["ops:pass", "ops", ":", ""] {
            assert_eq!(http.get_as(wrong, path).status, 401);
        }
        assert_eq!(http.get_as("ops:pass:word", path).status, 200);
    }
    let keys = http.get_as("ops:pass:word", "/hotkeys").body;
    assert!(
        keys.starts_with("secret ") && keys.lines().count() == 1,
        "{keys}"
    );
    assert!(
        http.get_as("ops:pass:word", "/metrics")
            .body
            .contains("secret")
    );
    let open = http.get("/metrics");
    assert!(open.status == 200 && !open.body.contains("secret"));
    assert_eq!(http.get("/healthz").status, 200);
}

#[test]
fn a_request_may_name_the_whole_url_as_a_proxy_does() {
    let (_server, http) = start(&[]);
    assert_eq!(
        http.get("http://cache:9150/metrics?a=b")
            .sample("memcached_up"),
        1.0
    );
    assert_eq!(http.get("http://cache:9150").body, http.get("/").body);
    assert_eq!(http.get("/x://cache/metrics").status, 404);
}

#[test]
fn a_server_is_ready_unless_it_lacks_a_copy_and_healthy_either_way() {
    let (_primary, http) = start(&[]);
    let response = http.get("/readyz");
    assert_eq!((response.status, &*response.body), (200, "ready\n"));

    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (_replica, http) = start(&["--replica-of", &silent.local_addr().unwrap().to_string()]);
    let response = http.get("/readyz");
    assert_eq!(response.status, 503);
    assert!(response.body.starts_with("copying"), "{}", response.body);
    assert_eq!(http.get("/healthz").status, 200);
}
