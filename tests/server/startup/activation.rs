//! Sockets that a supervisor has opened, passed as systemd passes them.

use std::net::{TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};

use nix::sys::signal::Signal;
use tempfile::tempdir;

use crate::common::{Client, PATIENCE, ServerProcess, activated, run_to_end};

#[test]
fn the_supervisors_sockets_replace_the_settings_and_outlast_the_server() {
    for io in ["auto", "epoll"] {
        let dir = tempdir().unwrap();
        let path = dir.path().join("socket");
        let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
        let unix = UnixListener::bind(&path).unwrap();
        let address = tcp.local_addr().unwrap();
        let start = || {
            let sockets = [
                tcp.try_clone().unwrap().into(),
                unix.try_clone().unwrap().into(),
            ];
            let args = ["--io", io, "-t", "3", "-m", "8", "-l", "127.0.0.2:0"];
            ServerProcess::spawn(&mut activated(sockets, &args))
        };

        let mut server = start();
        assert_eq!(server.addresses, [address]);
        assert!(server.log().contains("127.0.0.2:0 is not served"));
        assert_eq!(server.connect().set("key", "value"), "STORED");
        let mut local = Client::over(UnixStream::connect(&path).unwrap());
        assert_eq!(local.get("key").unwrap(), b"value");
        server.signal(Signal::SIGTERM);
        assert!(server.wait().success());

        let mut early = Client::connect(address);
        early.send("get key\r\n");
        let mut local = Client::over(UnixStream::connect(&path).unwrap());
        let _server = start();
        assert_eq!((early.value(), local.get("key")), (None, None));
    }
}

#[test]
fn the_supervisor_can_pass_udp_and_the_port_of_the_metrics() {
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let metrics = TcpListener::bind("127.0.0.1:0").unwrap();
    let (udp_address, metrics_address) = (udp.local_addr().unwrap(), metrics.local_addr().unwrap());
    let args = ["-m", "8", "--metrics", &metrics_address.to_string()];
    let server = ServerProcess::spawn(&mut activated([udp.into(), metrics.into()], &args));
    assert_eq!(server.addresses, []);

    let (client, mut reply) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 100]);
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    (client.send_to(b"\0\0\0\0\0\x01\0\0mn\r\n", udp_address)).unwrap();
    let len = client.recv(&mut reply).unwrap();
    assert_eq!(&reply[8..len], b"MN\r\n");
    let status = Client::connect(metrics_address).ask("GET /healthz HTTP/1.1\r\n");
    assert_eq!(status, "HTTP/1.1 200 OK");
}

#[test]
fn a_socket_that_cannot_be_served_safely_stops_the_start() {
    let dir = tempdir().unwrap();
    let logins = dir.path().join("logins");
    std::fs::write(&logins, "ann:secret\n").unwrap();
    let tcp = || OwnedFd::from(TcpListener::bind("127.0.0.1:0").unwrap());
    let connected = UnixStream::pair().unwrap().0.into();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap().into();
    for (socket, reason) in [
        (connected, "descriptor 4 of LISTEN_FDS"),
        (udp, "UDP has no login"),
    ] {
        let mut command = activated([tcp(), socket], &["-Y", logins.to_str().unwrap()]);
        let output = run_to_end(&mut command);
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && message.contains(reason),
            "{message}"
        );
    }
}
