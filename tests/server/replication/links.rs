//! Proxies between a replica and its primary, which a test can cut, redirect or limit.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::common::ServerProcess;

/// A link that can be cut, and pointed at another server.
pub struct Relay {
    pub address: String,
    state: Arc<Mutex<(SocketAddr, Vec<TcpStream>)>>,
}

impl Relay {
    pub fn to(server: &ServerProcess) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(Mutex::new((server.addresses[0], Vec::new())));
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            for near in listener.incoming().map_while(Result::ok) {
                let (target, open) = &mut *shared.lock().unwrap();
                if let Ok(far) = TcpStream::connect(*target) {
                    pump(&near, &far);
                    pump(&far, &near);
                    open.extend([near, far]);
                }
            }
        });
        Self { address, state }
    }

    pub fn cut(&self) {
        let open = &mut self.state.lock().unwrap().1;
        open.drain(..)
            .for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    pub fn point_at(&self, server: &ServerProcess) {
        self.point_at_address(server.addresses[0]);
        self.cut();
    }

    /// Sends new connections to `address`. Connections that are already open are not cut.
    pub fn point_at_address(&self, address: SocketAddr) {
        self.state.lock().unwrap().0 = address;
    }
}

fn pump(from: &TcpStream, to: &TcpStream) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Both);
    });
}

/// Starts a proxy that imitates a primary which knows only format version 1, and returns its
/// address. The proxy accepts one replica and answers `ERROR` to its offer of a newer version. Then
/// it forwards the replica's next request, and relays the primary's stream.
pub fn link_of_version_1(primary: &ServerProcess) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, mut far) = (
        listener.local_addr().unwrap(),
        TcpStream::connect(primary.addresses[0]).unwrap(),
    );
    thread::spawn(move || {
        let near = listener.accept().unwrap().0;
        let mut requests = BufReader::new(&near).lines().map(Result::unwrap);
        assert_eq!(requests.next().unwrap(), "replica sync 0 0 2");
        (&near).write_all(b"ERROR\r\n").unwrap();
        write!(far, "{}\r\n", requests.next().unwrap()).unwrap();
        let mut opening = [0; 16];
        far.read_exact(&mut opening).unwrap();
        assert_eq!(&opening, b"OK\r\nRINGCACH\x01\0\0\0");
        let _ = io::copy(&mut opening.chain(far), &mut &near);
    });
    address.to_string()
}

/// Starts a proxy that accepts one replica and relays only the first megabyte of the primary's
/// stream. Returns the proxy's address.
pub fn link_that_breaks_in_a_copy(primary: &ServerProcess) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, far) = (
        listener.local_addr().unwrap(),
        TcpStream::connect(primary.addresses[0]).unwrap(),
    );
    thread::spawn(move || {
        let near = listener.accept().unwrap().0;
        pump(&near, &far);
        let _ = io::copy(&mut (&far).take(1 << 20), &mut &near);
    });
    address
}
