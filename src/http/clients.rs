//! The thread that does the IO of all HTTP clients, without blocking on any of them.
//!
//! It holds at most [`MAX_CLIENTS`] request heads and responses, which bounds its memory. A client
//! that stalls is disconnected at its deadline, or sooner if a new client needs its place.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockRef;

use super::Metrics;
use super::message::{self, HttpStatus, MAX_HEAD_BYTES, Response};
use super::site::{ReportKind, RouteResult, Site};

/// The most HTTP clients at a time. A further client takes the place of the oldest client that is
/// not waiting for a report.
pub const MAX_CLIENTS: usize = 32;
/// The time that a client has for its whole exchange.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);
/// A client that is still waiting for a report this long after it connected gets a 503.
const REPORT_TIMEOUT: Duration = Duration::from_secs(5);
/// How often the clients' deadlines are checked.
const TICK_MS: u16 = 250;
/// How long the thread pauses after running out of descriptors or memory. Trying again at once
/// would spin.
const SHORTAGE_PAUSE: Duration = Duration::from_millis(100);

/// The number of file descriptors that are held in reserve, so that a health check is answered even
/// when the cache has used up all the others.
const SPARE_DESCRIPTORS: usize = 4;

/// A request for the thread that writes reports.
pub struct ReportOrder {
    pub report: ReportKind,
    pub reply: Sender<Response>,
}

/// The HTTP clients, which one thread serves.
pub struct Clients {
    metrics: Arc<Metrics>,
    site: Arc<Site>,
    orders: SyncSender<ReportOrder>,
    /// The connected clients, oldest first.
    open: VecDeque<HttpClient>,
    spare: Vec<TcpListener>,
}

struct HttpClient {
    socket: TcpStream,
    accepted: Instant,
    wants_body: bool,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ExchangeState {
    Open,
    Ended,
}

impl ExchangeState {
    fn after_read(len: usize) -> Self {
        if len > 0 { Self::Open } else { Self::Ended }
    }
}

enum Stage {
    Reading(Vec<u8>),
    Waiting(Receiver<Response>),
    /// The encoded response, and how many of its bytes have been sent.
    Writing(Vec<u8>, usize),
    /// The response has been sent, and input is discarded until the client closes. Closing with
    /// unread input would reset the connection, which could destroy the response.
    Draining,
}

impl Clients {
    /// Creates the state of the HTTP thread. Reports need locks, so they are requested from another
    /// thread, through `orders`.
    pub fn new(metrics: Arc<Metrics>, site: Arc<Site>, orders: SyncSender<ReportOrder>) -> Self {
        let mut clients = Self {
            metrics,
            site,
            orders,
            open: VecDeque::new(),
            spare: Vec::new(),
        };
        clients.reserve_descriptors();
        clients
    }

    fn reserve_descriptors(&mut self) {
        while self.spare.len() < SPARE_DESCRIPTORS
            && let Ok(copy) = self.metrics.listener.try_clone()
        {
            self.spare.push(copy);
        }
    }

    /// Serves clients until the site is stopped.
    pub fn run(mut self) {
        while !self.site.is_stopping() {
            let waited = self.wait();
            // Serve the open clients first. Otherwise a new client could push out a client whose
            // request has arrived and has not been read yet.
            self.open.retain_mut(|client| {
                let is_open = match client.advance(&self.site, &self.orders) {
                    Ok(exchange) => exchange == ExchangeState::Open,
                    Err(error) => error.kind() == ErrorKind::WouldBlock,
                };
                is_open && client.accepted.elapsed() < EXCHANGE_TIMEOUT
            });
            self.reserve_descriptors();
            if let Err(error) = waited.and_then(|()| self.accept()) {
                log::debug!("--metrics is not accepting for a moment: {error}");
                self.open.pop_front();
                self.reserve_descriptors();
                thread::sleep(SHORTAGE_PAUSE);
            }
        }
    }

    fn wait(&self) -> io::Result<()> {
        let own = [self.metrics.listener.as_fd(), self.metrics.wake.as_fd()];
        let mut watched = Vec::from(own.map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
        watched.extend(self.open.iter().filter_map(HttpClient::interest));
        let timeout = (!self.open.is_empty()).then_some(TICK_MS);
        match poll(&mut watched, PollTimeout::from(timeout)) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        // Clear the wake-up. The read fails if something else ended the wait, which is fine.
        let _ = self.metrics.wake.read();
        Ok(())
    }

    /// Accepts at most one client, so that each client is served at least once before later clients
    /// can push it out.
    fn accept(&mut self) -> io::Result<()> {
        use ErrorKind::{ConnectionAborted, WouldBlock};
        // In an upgrade the new process shares the listener, and must get every client from now on.
        if self.site.is_stopping() {
            return Ok(());
        }
        let mut accepted = self.metrics.listener.accept();
        let lacks_descriptor = |error: &io::Error| error.raw_os_error() == Some(libc::EMFILE);
        if accepted.as_ref().is_err_and(lacks_descriptor) && self.spare.pop().is_some() {
            accepted = self.metrics.listener.accept();
        }
        let socket = match accepted {
            Err(error) if matches!(error.kind(), WouldBlock | ConnectionAborted) => return Ok(()),
            accepted => accepted?.0,
        };
        socket.set_nonblocking(true)?;
        if self.open.len() == MAX_CLIENTS {
            let holds_us_up = |client: &HttpClient| !matches!(client.stage, Stage::Waiting(_));
            let oldest = self.open.iter().position(holds_us_up);
            self.open.remove(oldest.unwrap_or(0));
        }
        self.open.push_back(HttpClient {
            socket,
            accepted: Instant::now(),
            wants_body: true,
            stage: Stage::Reading(Vec::new()),
        });
        Ok(())
    }
}

impl HttpClient {
    fn interest(&self) -> Option<PollFd<'_>> {
        let events = match self.stage {
            Stage::Reading(_) | Stage::Draining => PollFlags::POLLIN,
            Stage::Writing(..) => PollFlags::POLLOUT,
            Stage::Waiting(_) => return None,
        };
        Some(PollFd::new(self.socket.as_fd(), events))
    }

    /// Advances the exchange as far as possible without blocking.
    fn advance(
        &mut self,
        site: &Site,
        orders: &SyncSender<ReportOrder>,
    ) -> io::Result<ExchangeState> {
        let mut buffer = [0; MAX_HEAD_BYTES];
        loop {
            let response = match &mut self.stage {
                Stage::Reading(head) => {
                    let len = self
                        .socket
                        .read(&mut buffer[..MAX_HEAD_BYTES - head.len()])?;
                    head.extend(&buffer[..len]);
                    let request = match message::parse(head) {
                        None => return Ok(ExchangeState::after_read(len)),
                        Some(request) => request,
                    };
                    self.wants_body = request.as_ref().map_or(true, |r| r.wants_body);
                    match request.map_or_else(RouteResult::from, |request| site.answer(&request)) {
                        RouteResult::Now(response) => response,
                        RouteResult::Later(report) => {
                            let (reply, awaited) = mpsc::channel();
                            // If the queue is full, this drops `reply`. The `Waiting` stage sees
                            // that, and answers with a 503.
                            let _ = orders.try_send(ReportOrder { report, reply });
                            self.stage = Stage::Waiting(awaited);
                            continue;
                        }
                    }
                }
                Stage::Waiting(awaited) => match awaited.try_recv() {
                    Ok(response) => response,
                    Err(mpsc::TryRecvError::Empty) if self.accepted.elapsed() < REPORT_TIMEOUT => {
                        return Ok(ExchangeState::Open);
                    }
                    Err(_) => HttpStatus::Unavailable.into(),
                },
                Stage::Writing(bytes, sent) => {
                    let socket = SockRef::from(&self.socket);
                    *sent += socket.send_with_flags(&bytes[*sent..], libc::MSG_NOSIGNAL)?;
                    if *sent == bytes.len() {
                        self.socket.shutdown(Shutdown::Write)?;
                        self.stage = Stage::Draining;
                    }
                    continue;
                }
                Stage::Draining => {
                    return Ok(ExchangeState::after_read(self.socket.read(&mut buffer)?));
                }
            };
            self.stage = Stage::Writing(response.encode(self.wants_body), 0);
        }
    }
}
