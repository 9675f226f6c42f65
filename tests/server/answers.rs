//! Tests `stats clients` and `stats latency` on the real binary, and the metrics of these and the
//! other analysis groups, such as `stats sizing`. The accuracy of the estimates is tested without
//! sockets, in `src/tests/answers`.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tempfile::{NamedTempFile, tempdir};

use crate::common::client::storing;
use crate::common::{Client, PATIENCE, ServerProcess, on_both_drivers, wait_until};
use crate::flash::FlashFolder;
use crate::metrics::{Http, METRICS};

#[track_caller]
fn number(stats: &BTreeMap<String, String>, name: &str) -> u64 {
    let value = stats.get(name).and_then(|it| it.parse().ok());
    value.unwrap_or_else(|| panic!("no {name} in {stats:?}"))
}

/// Waits until stat `name` of `group` reaches `at_least`, and returns the group. A loop counts a
/// turn's replies when the turn ends, which can be after the client has read them.
#[track_caller]
fn wait_for(
    client: &mut Client,
    group: &str,
    name: &str,
    at_least: u64,
) -> BTreeMap<String, String> {
    let has_enough = |it: &String| it.parse::<u64>().unwrap() >= at_least;
    wait_until(name, || {
        client.stats(group).get(name).is_some_and(has_enough)
    });
    client.stats(group)
}

fn connect_from(ip: [u8; 4], server: &ServerProcess) -> Client {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from((ip, 0)).into()).unwrap();
    socket.connect(&server.addresses[0].into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    Client::over(TcpStream::from(socket))
}

#[test]
fn clients_are_counted_exactly_and_busiest_first_however_short_their_connections() {
    on_both_drivers(&[], |server| {
        for _ in 0..100 {
            assert_eq!(connect_from([127, 0, 0, 2], server).ask("get a b c"), "END");
        }
        let mut lasting = connect_from([127, 0, 0, 3], server);
        assert_eq!(lasting.set("k", [b'v'; 100_000]), "STORED");
        assert!(lasting.get("k").is_some());
        let mut client = server.connect();
        wait_for(
            &mut client,
            "clients",
            "address:127.0.0.2:bytes_written",
            500,
        );
        let stats = wait_for(
            &mut client,
            "clients",
            "address:127.0.0.3:bytes_written",
            100_033,
        );
        let usage = |address: &str| {
            ["requests", "bytes_read", "bytes_written", "connections"]
                .map(|it| number(&stats, &format!("address:{address}:{it}")))
        };
        assert_eq!(usage("127.0.0.2"), [300, 1100, 500, 100]);
        assert_eq!(usage("127.0.0.3"), [2, 100_027, 100_033, 1]);
        assert!(
            client
                .ask("stats clients")
                .starts_with("STAT window_seconds ")
        );
        assert_eq!(client.line(), "STAT address:127.0.0.2:requests 300");
    });
}

#[test]
fn clients_on_a_unix_socket_and_over_udp_are_counted() {
    let folder = tempdir().unwrap();
    let path = folder.path().join("socket");
    let server = ServerProcess::start(&["-s", path.to_str().unwrap(), "-U-1"]);
    let mut local = Client::over(UnixStream::connect(&path).unwrap());
    assert_eq!(local.ask("get a b"), "END");
    let socket = UdpSocket::bind("127.0.0.4:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
        .send_to(b"\0\0\0\0\0\x01\0\0get a\r\n", server.udp_address())
        .unwrap();
    socket.recv(&mut [0; 64]).unwrap();
    let stats = local.stats("clients");
    assert_eq!(number(&stats, "address:unix:requests"), 2);
    assert_eq!(number(&stats, "address:127.0.0.4:requests"), 1);
}

#[test]
fn logins_are_counted_and_no_name_is_shown_without_one() {
    let mut file = NamedTempFile::new().unwrap();
    writeln!(file, "web\"<é>:one\nops:two").unwrap();
    let server =
        ServerProcess::start(&[METRICS[0], METRICS[1], "-Y", file.path().to_str().unwrap()]);
    let (mut web, mut ops) = (server.connect(), server.connect());
    assert!(ops.ask("stats clients").starts_with("CLIENT_ERROR"));
    assert!(ops.set("login", "guess wrong").starts_with("CLIENT_ERROR"));
    assert_eq!(ops.set("login", "ops two"), "STORED");
    assert_eq!(web.set("login", "web\"<é> one"), "STORED");
    (0..9).for_each(|_| assert_eq!(web.set("se\\cret:1", "v"), "STORED"));
    let stats = ops.stats("clients");
    let logins = stats
        .keys()
        .filter_map(|it| it.strip_prefix("login:")?.strip_suffix(":requests"));
    assert_eq!(Vec::from_iter(logins), ["ops", "web\"<%C3%A9>"]);
    assert_eq!(number(&stats, "login:web\"<%C3%A9>:requests"), 10);
    assert_eq!(number(&stats, "login:ops:connections"), 1);
    assert_eq!(number(&stats, "address:127.0.0.1:connections"), 2);

    let http = Http::of(&server);
    let (open, guarded) = (http.get("/metrics"), http.get_as("ops:two", "/metrics"));
    assert_eq!(
        guarded.sample(r#"ringcached_login_requests{login="web\"<%C3%A9>"}"#),
        10.0
    );
    assert_eq!(
        guarded.sample(r#"ringcached_prefix_items{prefix="se\\cret"}"#),
        1.0
    );
    for label in ["{login=", "{prefix=", "ringcached_client"] {
        assert!(
            guarded.body.contains(label) && !open.body.contains(label),
            "{label}"
        );
    }
    assert_eq!(open.sample("ringcached_misses_misses"), 0.0);
}

#[test]
fn replies_are_timed_apart_by_what_they_have_waited_for() {
    let (place, folder) = (FlashFolder::new(), tempdir().unwrap());
    let (flash, folder) = (place.flag("values", 128), folder.path().to_str().unwrap());
    let server = ServerProcess::start(&[
        "-m",
        "32",
        "-t",
        "1",
        &flash,
        "--data-dir",
        folder,
        "--journal",
    ]);
    let mut client = server.connect();
    for number in 0..500 {
        assert_eq!(client.set(&format!("k{number}"), [b'v'; 100_000]), "STORED");
    }
    let stats = client.stats("latency");
    assert_eq!(number(&stats, "journal:requests"), 500);
    assert!(!stats.contains_key("memory:p50_us") && !stats.contains_key("flash:p50_us"));

    assert_eq!(client.ask("stats reset"), "RESET");
    (0..500).for_each(|number| assert!(client.get(&format!("k{number}")).is_some()));
    (0..500).for_each(|_| assert!(client.get("absent").is_none()));
    let (stats, flash_hits) = (client.stats("latency"), client.stat("get_extstore"));
    let requests =
        ["memory", "flash", "journal"].map(|it| number(&stats, &format!("{it}:requests")));
    assert!((100..=flash_hits).contains(&requests[1]), "{stats:?}");
    assert_eq!([requests[0] + requests[1], requests[2]], [1001, 0]);
    let times =
        ["p50", "p90", "p99", "p999", "max"].map(|it| number(&stats, &format!("flash:{it}_us")));
    assert!(times.is_sorted() && times[0] > 0, "{stats:?}");
}

#[test]
fn a_stopped_process_is_counted_and_logged_as_a_stall_even_when_idle() {
    on_both_drivers(&[], |server| {
        let mut client = server.connect();
        assert_eq!(client.ask("stats reset"), "RESET");
        server.while_stopped(|| thread::sleep(Duration::from_millis(110)));
        let stats = wait_for(&mut client, "latency", "longest_stall_ms", 110);
        assert!(number(&stats, "stalls") > 0);
        server.wait_for_log("stalled for");
    });
}

#[test]
fn the_metrics_have_the_estimates_and_a_histogram_and_under_x_no_names() {
    let server = ServerProcess::start(&[METRICS[0], METRICS[1], "-X", "-m", "16"]);
    let mut client = server.connect();
    for number in 0..8000 {
        let key = format!("secret:{}", number % 4000);
        if client.get(&key).is_none() {
            client.send(storing("set", &key, &[b'v'; 2000]));
            assert_eq!(client.line(), "STORED");
        }
    }
    wait_for(&mut client, "latency", "memory:requests", 12_000);
    let metrics = Http::of(&server).get("/metrics");
    let hits = |percent| {
        metrics.sample(&format!(
            "ringcached_sizing_hit_ratio{{memory_percent=\"{percent}\"}}"
        ))
    };
    assert!(hits(25) < 0.4 && hits(100) == 0.5 && hits(400) == 0.5);
    assert_eq!(
        metrics.sample("ringcached_sizing_status_info{status=\"ok\"}"),
        1.0
    );
    assert_eq!(
        metrics.sample("ringcached_misses_by_cause{cause=\"never_set\"}"),
        4000.0
    );
    let name = "ringcached_request_duration_seconds";
    let buckets = (metrics.body.lines())
        .filter(|it| it.starts_with(&format!("{name}_bucket{{path=\"memory\"")));
    let counts =
        Vec::from_iter(buckets.map(|it| it.rsplit(' ').next().unwrap().parse::<f64>().unwrap()));
    assert!(counts.len() == 20 && counts.is_sorted() && counts[19] >= 12_000.0);
    assert_eq!(
        metrics.sample(&format!("{name}_count{{path=\"memory\"}}")),
        counts[19]
    );
    assert!(metrics.body.contains(&format!("# TYPE {name} histogram")));
    assert!(!metrics.body.contains("secret") && !metrics.body.contains("ringcached_client"));
}

#[test]
fn sizing_waits_for_an_estimate_of_compression_which_only_a_request_starts() {
    on_both_drivers(&METRICS, |server| {
        let mut client = server.connect();
        for number in 0..300 {
            let value = format!("{{\"id\": {number}, \"state\": \"waiting for its payment\"}}");
            assert_eq!(client.set(&format!("k{number}"), value), "STORED");
        }
        let http = Http::of(server);
        assert!(!http.get("/metrics").body.contains("sizing_compress"));
        let stats = client.stats("sizing");
        assert!((30..=300).contains(&number(&stats, "compress_sampled_values")));
        let ratio: f64 = stats["compress_ratio"].parse().unwrap();
        assert!(ratio > 1.5, "{stats:?}");
        let metrics = http.get("/metrics");
        assert_eq!(metrics.sample("ringcached_sizing_compress_ratio"), ratio);
    });
}

#[test]
fn plain_stats_fit_the_buffer_of_a_collector() {
    let server = ServerProcess::start(&[]);
    let stats = server.connect().stats("");
    let line_bytes = |(name, value): (&String, &String)| format!("STAT {name} {value}\r\n").len();
    let bytes = stats.iter().map(line_bytes).sum::<usize>() + "END\r\n".len();
    assert!((1000..4096).contains(&bytes), "{bytes}");
}
