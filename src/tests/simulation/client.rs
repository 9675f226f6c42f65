//! One client, its socket, and the part of a driver that serves it.

use std::collections::VecDeque;

use fastrand::Rng;

use super::model::{CacheModel, ModelJob};
use super::pick;
use super::workload::{SimulatedProtocol, SimulatedRequest, SimulatedWorkload};
use crate::command::Incoming;
use crate::connection::Wait;
use crate::connection::harness::{ClientLink, Rig};

pub struct SimulatedClient {
    rng: Rng,
    link: ClientLink,
    /// All the bytes that the client will write.
    requests: Vec<u8>,
    /// How many bytes of `requests` the server has read.
    delivered: usize,
    /// The requests that have yet to run, each with the number of input bytes that the server has
    /// consumed once the request has run.
    pending: VecDeque<(usize, SimulatedRequest)>,
    job: Option<ModelJob>,
    /// Replies that the model has accepted, and that have yet to arrive.
    in_transit: Vec<u8>,
    /// The most bytes that one read or write moves.
    pace_bytes: usize,
    /// The client stops reading and writing once the server has read this many bytes.
    stalls_at: usize,
    /// Whether the connection wanted input when it was last served. A real driver does not ask
    /// again in between.
    receiving: bool,
    /// The number of receives that still complete after the connection has stopped wanting input.
    late_reads: u8,
    half_closed: bool,
}

impl SimulatedClient {
    pub fn new(mut rng: Rng, rig: &Rig, workload: &mut SimulatedWorkload) -> Self {
        let (mut requests, mut pending) = (Vec::new(), VecDeque::new());
        for request in workload.session() {
            requests.extend(request.bytes());
            // A value that is too large is refused before it arrives.
            let unread = match request.value.len() {
                len if len <= rig.service.store.options().max_value_bytes => 0,
                len if request.protocol == SimulatedProtocol::Binary => len,
                len => len + 2,
            };
            pending.push_back((requests.len() - unread, request));
        }
        // Some clients half-close in the middle of a request.
        if rng.u8(..8) == 0 {
            requests.truncate(rng.usize(..requests.len()));
            pending.retain(|(end, _)| *end <= requests.len());
        }
        let stalls = rng.u8(..6) == 0;
        Self {
            link: rig.connect(rng.usize(..rig.workers.len())),
            pace_bytes: pick(&mut rng, &[100, 8 << 10, 64 << 10, 1 << 20]),
            stalls_at: if stalls {
                rng.usize(..=requests.len())
            } else {
                usize::MAX
            },
            requests,
            delivered: 0,
            pending,
            job: None,
            in_transit: Vec::new(),
            receiving: true,
            late_reads: 0,
            half_closed: false,
            rng,
        }
    }

    /// Does one thing at random: writes some requests, reads some replies or resumes the
    /// connection.
    pub fn step(&mut self, rig: &mut Rig, model: &mut CacheModel) {
        let len = 1 + (self.rng.usize(..self.pace_bytes) >> pick(&mut self.rng, &[0, 0, 4, 16]));
        match self.rng.u8(..3) {
            0 => self.write(rig, model, len),
            1 => self.read(rig, len),
            _ => self.resume(rig, model),
        };
    }

    /// Writes, resumes and reads, in large pieces. Returns false if none of them made progress.
    pub fn hurry(&mut self, rig: &mut Rig, model: &mut CacheModel) -> bool {
        self.write(rig, model, 64 << 10) | self.resume(rig, model) | self.read(rig, 1 << 20)
    }

    fn write(&mut self, rig: &mut Rig, model: &mut CacheModel, limit: usize) -> bool {
        if self.is_stalled() || self.half_closed || !(self.receiving || self.late_reads > 0) {
            return false;
        }
        self.late_reads = if self.receiving {
            self.rng.u8(..3)
        } else {
            self.late_reads - 1
        };
        let (start, seen) = (self.delivered, self.link.connection.output().len());
        self.delivered = (start + limit).min(self.requests.len()).min(self.stalls_at);
        self.half_closed = start == self.delivered;
        match &self.requests[start..self.delivered] {
            [] => self.link.half_close(rig),
            bytes if self.rng.bool() => self.link.deliver_in_place(rig, bytes),
            bytes => self.link.deliver(rig, bytes),
        }
        self.check_replies(rig, model, seen);
        true
    }

    fn resume(&mut self, rig: &mut Rig, model: &mut CacheModel) -> bool {
        let seen = self.link.connection.output().len();
        let ran = self.link.resume(rig);
        self.check_replies(rig, model, seen);
        ran
    }

    fn read(&mut self, rig: &mut Rig, limit: usize) -> bool {
        let len = self
            .link
            .send(rig, if self.is_stalled() { 0 } else { limit });
        if len > 0 {
            assert!(self.link.replies == self.in_transit[..len], "bytes changed");
            self.link.replies.clear();
            self.in_transit.drain(..len);
            self.receiving = self.link.wants_input(rig);
        }
        len > 0
    }

    /// Checks the output after its first `seen` bytes against the model's replies to the requests
    /// that the connection has consumed.
    fn check_replies(&mut self, rig: &Rig, model: &mut CacheModel, seen: usize) {
        let connection = &self.link.connection;
        let written = connection
            .output()
            .pieces_from(seen)
            .collect::<Vec<_>>()
            .concat();
        let (used, mut replies) = (self.delivered - connection.buffered(), &written[..]);
        self.in_transit.extend_from_slice(replies);
        model.set_time(rig.now().uptime_ms());
        while let Some((end, request)) = self.pending.front()
            && *end <= used
            // A binary write may still wait for memory after its last byte has been consumed.
            && (*end < used || connection.session().incoming().is_none())
            && model.check(request, &mut self.job, &mut replies)
        {
            self.pending.pop_front();
        }
        assert!(
            replies.is_empty(),
            "unasked: {:.400}",
            replies.escape_ascii().to_string()
        );
        self.receiving = self.link.wants_input(rig);
    }

    pub fn upload_bytes(&self) -> usize {
        (self.link.connection.session().incoming()).map_or(0, Incoming::held_bytes)
    }

    pub fn dead_bytes(&self) -> usize {
        let transfer = self.link.connection.transfer();
        transfer.map_or(0, |transfer| transfer.bytes) - self.upload_bytes()
    }

    pub fn waits_for_memory(&self) -> bool {
        matches!(self.link.wait(), Wait::Memory(_))
    }

    pub fn admit_upload(&mut self) {
        self.link.connection.admit_upload();
    }

    pub fn is_stalled(&self) -> bool {
        self.delivered >= self.stalls_at
    }

    pub fn is_in_the_way(&self, buffers_are_tight: bool, memory_is_short: bool) -> bool {
        let connection = &self.link.connection;
        let needed = (memory_is_short && connection.transfer().is_some())
            || (buffers_are_tight && connection.buffer_bytes() > 0);
        needed && self.is_stalled()
    }

    pub fn is_finished(&self) -> bool {
        self.link.is_finished()
    }

    pub fn describe(&self) -> String {
        let (wait, left) = (self.link.wait(), self.pending.len());
        format!("a client waits for {wait:?} with {left} requests left")
    }

    pub fn close(self, rig: &mut Rig) {
        if self.link.wait() == Wait::Closed {
            let answered = self.half_closed && self.pending.is_empty();
            assert!(answered, "closed early: {}", self.describe());
        }
        assert!(self.in_transit.is_empty() || !self.is_finished());
        self.link.close(rig);
    }
}
