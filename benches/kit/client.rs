//! A blocking client of the text protocol. It does everything except the timed loads: it fills
//! servers, counts their items and sends commands.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail, ensure};

use crate::endpoint::{PATIENCE, ServerAddress};
use crate::item::KitItem;
use crate::tls::TlsClientSession;
use crate::wire::lines::first_line;
use crate::wire::{KitProtocol, Pipeline, ReplyCounters};

/// Queued sets are sent once they reach this size, which is long before their unread replies could
/// block the server.
const BATCH_BYTES: usize = 64 << 10;
const KEYS_PER_GET: usize = 100;
const READ_BYTES: usize = 64 << 10;

pub struct KitClient {
    stream: TcpStream,
    session: Option<Box<TlsClientSession>>,
    exchange: Pipeline,
    output: Vec<u8>,
    input: Vec<u8>,
    scratch: Vec<u8>,
    counters: ReplyCounters,
}

impl KitClient {
    pub fn connect(endpoint: &ServerAddress) -> Result<Self> {
        let (stream, session) = endpoint.connect()?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self {
            stream,
            session,
            exchange: Pipeline::new(KitProtocol::Text),
            output: Vec::new(),
            input: Vec::new(),
            scratch: vec![0; READ_BYTES],
            counters: ReplyCounters::default(),
        })
    }

    pub fn queue_get(&mut self, item: KitItem) {
        self.exchange.get(&mut self.output, [item]);
    }

    pub fn queue_set(&mut self, item: KitItem, expiry_seconds: u32) -> Result<()> {
        self.exchange.set(&mut self.output, item, expiry_seconds);
        if self.output.len() >= BATCH_BYTES {
            self.round_trip()?;
        }
        Ok(())
    }

    /// Sends what is queued, and returns the counters of all replies since the last call.
    pub fn finish(&mut self) -> Result<ReplyCounters> {
        self.round_trip()?;
        Ok(std::mem::take(&mut self.counters))
    }

    pub fn set_all(&mut self, items: impl IntoIterator<Item = KitItem>) -> Result<ReplyCounters> {
        for item in items {
            self.queue_set(item, 0)?;
        }
        self.finish()
    }

    pub fn get_all(&mut self, items: impl IntoIterator<Item = KitItem>) -> Result<ReplyCounters> {
        let mut items = items.into_iter().peekable();
        while items.peek().is_some() {
            (self.exchange).get(&mut self.output, items.by_ref().take(KEYS_PER_GET));
            self.round_trip()?;
        }
        self.finish()
    }

    /// Sends the queued requests and one get of all `items`, and returns the items that were
    /// missed.
    pub fn missing(&mut self, items: impl Iterator<Item = KitItem>) -> Result<Vec<KitItem>> {
        let mut missing = Vec::from_iter(items);
        self.exchange.get(&mut self.output, missing.iter().copied());
        self.round_trip_with(|found| missing.retain(|&item| item != found))?;
        Ok(missing)
    }

    /// Sends a command, and returns the first line of its reply.
    pub fn command(&mut self, command: &str) -> Result<String> {
        write!(self.output, "{command}\r\n")?;
        self.send()?;
        self.line()
    }

    pub fn stats(&mut self, command: &str) -> Result<ServerStats> {
        let mut stats = BTreeMap::new();
        let mut line = self.command(command)?;
        while line != "END" {
            let pair = (line.strip_prefix("STAT ")).and_then(|rest| rest.split_once(' '));
            let (name, value) = pair.with_context(|| format!("`{command}` answered {line:?}"))?;
            stats.insert(name.to_owned(), value.to_owned());
            line = self.line()?;
        }
        Ok(ServerStats(stats))
    }

    /// Discards the rest of a long reply, and returns the number of lines before its `END`.
    pub fn skip_to_end(&mut self) -> Result<usize> {
        let mut lines = 0;
        while !self.input.ends_with(b"END\r\n") {
            let whole = memchr::memrchr(b'\n', &self.input).map_or(0, |end| end + 1);
            lines += memchr::memchr_iter(b'\n', &self.input).count();
            self.input.drain(..whole);
            // The probe of the `pauses` load may share this core, and must not have to wait for the
            // end of this thread's time slice.
            std::thread::yield_now();
            self.read()?;
        }
        lines += memchr::memchr_iter(b'\n', &self.input).count() - 1;
        self.input.clear();
        Ok(lines)
    }

    /// Sends what is queued, and reads no reply.
    pub fn send(&mut self) -> Result<()> {
        if let Some(session) = &mut self.session {
            session.encrypt(&mut self.output)?;
        }
        self.stream.write_all(&self.output)?;
        self.output.clear();
        Ok(())
    }

    fn round_trip(&mut self) -> Result<()> {
        self.round_trip_with(|_| {})
    }

    fn round_trip_with(&mut self, mut note_hit: impl FnMut(KitItem)) -> Result<()> {
        self.send()?;
        while !self.exchange.is_answered() {
            self.read()?;
            let used =
                (self.exchange).check_each(&self.input, &mut self.counters, &mut note_hit)?;
            self.input.drain(..used);
        }
        Ok(())
    }

    fn line(&mut self) -> Result<String> {
        loop {
            if let Some(line) = first_line(&self.input) {
                let text = String::from_utf8_lossy(line).trim_end().to_owned();
                self.input.drain(..line.len());
                return Ok(text);
            }
            self.read()?;
        }
    }

    fn read(&mut self) -> Result<()> {
        let bytes = match self.stream.read(&mut self.scratch) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("no reply for {PATIENCE:?}")
            }
            result => result?,
        };
        ensure!(bytes > 0, "the server closed the connection");
        match &mut self.session {
            Some(session) => session.decrypt(&self.scratch[..bytes], &mut self.input)?,
            None => self.input.extend_from_slice(&self.scratch[..bytes]),
        }
        Ok(())
    }
}

pub struct ServerStats(pub BTreeMap<String, String>);

impl ServerStats {
    pub fn number(&self, name: &str) -> Result<f64> {
        let number = self.0.get(name).and_then(|value| value.parse().ok());
        number.with_context(|| format!("the server's stats have no number for {name}"))
    }
}
