//! A blocking client that panics on anything unexpected.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};

use super::{PATIENCE, wait_until};

/// Returns a storage command, such as `set` or `append`, with its data block.
pub fn storing(command: &str, key: &str, value: &[u8]) -> Vec<u8> {
    let line = format!("{command} {key} 0 0 {}\r\n", value.len());
    [line.as_bytes(), value, b"\r\n"].concat()
}

/// A binary request without extras.
pub fn binary_request(opcode: u8, key: &str, value: &[u8]) -> Vec<u8> {
    let mut header = [0; 24];
    header[..2].copy_from_slice(&[0x80, opcode]);
    header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
    header[8..12].copy_from_slice(&((key.len() + value.len()) as u32).to_be_bytes());
    [&header, key.as_bytes(), value].concat()
}

pub struct Client<S = TcpStream> {
    pub stream: BufReader<S>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        Self::patient(TcpStream::connect(address).unwrap())
    }

    /// Connects a client that is going to stop reading. The kernel buffers only about 100 KB of its
    /// replies, and the server must hold the rest. An ordinary loopback connection buffers up to
    /// 4 MB, so a crowd of them would use up the machine's memory for TCP and upset other tests.
    pub fn connect_narrow(address: SocketAddr) -> Self {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        socket.set_recv_buffer_size(16 << 10).unwrap();
        // The server's send buffer grows in proportion to the size of a segment.
        socket.set_tcp_mss(1460).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::patient(socket.into())
    }

    fn patient(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self::over(stream)
    }

    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }

    /// Ends the connection with a reset, as a crashed client's kernel does.
    pub fn reset(self) {
        SockRef::from(self.socket())
            .set_linger(Some(Duration::ZERO))
            .unwrap();
    }
}

impl<S: Read + Write> Client<S> {
    pub fn over(stream: S) -> Self {
        let stream = BufReader::new(stream);
        Self { stream }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Reads the next line, and returns it without its line ending.
    #[track_caller]
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert_ne!(
            self.stream.read_line(&mut line).unwrap(),
            0,
            "the server closed the connection"
        );
        line.trim_end().to_owned()
    }

    #[track_caller]
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Sends `command` followed by CRLF, and returns the first line of the reply.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    /// Reads everything until the connection is closed or reset.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut rest) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        rest
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) -> String {
        self.send(storing("set", key, value.as_ref()));
        self.line()
    }

    #[track_caller]
    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.send(format!("get {key}\r\n"));
        self.value()
    }

    /// Reads the reply to a `get` of one key.
    #[track_caller]
    pub fn value(&mut self) -> Option<Vec<u8>> {
        let line = self.line();
        if line == "END" {
            return None;
        }
        let len = line.split(' ').nth(3).and_then(|len| len.parse().ok());
        let value = self.bytes(len.unwrap_or_else(|| panic!("not a value: {line}")));
        assert_eq!(self.bytes(7), b"\r\nEND\r\n");
        Some(value)
    }

    /// Returns the stats of `group`, or the general stats if `group` is empty.
    pub fn stats(&mut self, group: &str) -> BTreeMap<String, String> {
        self.send(format!("stats {group}\r\n"));
        let lines = std::iter::repeat_with(|| self.line()).take_while(|line| line != "END");
        let pair = |line: String| match line.split(' ').collect::<Vec<_>>()[..] {
            ["STAT", name, value] => (name.to_owned(), value.to_owned()),
            _ => panic!("not a stat: {line}"),
        };
        lines.map(pair).collect()
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats("")[name].parse().unwrap()
    }

    #[track_caller]
    pub fn wait_for_stat(&mut self, name: &str, condition: impl Fn(u64) -> bool) {
        wait_until(&format!("{name} is as expected"), || {
            condition(self.stat(name))
        });
    }

    /// Sends a binary request, and returns the status and the body of its response.
    pub fn ask_binary(&mut self, opcode: u8, key: &str, value: &[u8]) -> (u16, Vec<u8>) {
        self.send(binary_request(opcode, key, value));
        self.binary_response(opcode)
    }

    pub fn binary_response(&mut self, opcode: u8) -> (u16, Vec<u8>) {
        let header = self.bytes(24);
        assert_eq!(header[..2], [0x81, opcode]);
        let len = u32::from_be_bytes(header[8..12].try_into().unwrap());
        (
            u16::from_be_bytes([header[6], header[7]]),
            self.bytes(len as usize),
        )
    }
}
