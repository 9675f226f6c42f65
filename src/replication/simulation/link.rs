//! A replica, and a link to it that is slow and breaks.

use std::collections::VecDeque;

use fastrand::Rng;

use crate::clock::Now;
use crate::persist::frame::{Frame, Next, Reader};
use crate::replication::replica::Upstream;
use crate::replication::replica::{Applied, Replica};
use crate::replication::{Feed, Link, Progress, Replication};
use crate::store::Store;

pub struct Follower {
    pub store: Store,
    replica: Replica,
    feed: Option<Feed>,
    /// The frames on their way.
    frames: VecDeque<Frame>,
    preamble: Vec<u8>,
    /// The feed's own clock, so that a copy need not wait for its end.
    uptime_ms: u64,
    pub divergences: u32,
}

impl Follower {
    pub fn new(store: Store) -> Self {
        let upstream = Upstream {
            address: "the simulation".to_owned(),
            login: None,
            tls: None,
        };
        Self {
            store,
            replica: Replica::new(upstream, Default::default()),
            feed: None,
            frames: VecDeque::new(),
            preamble: Vec::new(),
            uptime_ms: 0,
            divergences: 0,
        }
    }

    pub fn disconnect(&mut self) {
        self.feed = None;
        self.frames.clear();
        self.preamble.clear();
    }

    /// One turn of the primary's feed, in either format.
    pub fn send(
        &mut self,
        (primary, store): (&Replication, &Store),
        rng: &mut Rng,
        now: Now,
    ) -> Progress {
        let (run_id, offset) = self.replica.resume_point();
        let feed = self
            .feed
            .get_or_insert_with(|| primary.feed(run_id, offset, rng.u64(1..=2)).unwrap());
        let mut stream = self.preamble.clone();
        self.uptime_ms = now.uptime_ms().max(self.uptime_ms) + 100;
        let now = Now::new(self.uptime_ms, now.unix_ms());
        let progress = feed.advance((store, None), &mut stream, now);
        let (mut reader, mut frame) = (Reader::open(&stream[..]).unwrap(), Frame::default());
        self.preamble = stream[..reader.offset as usize].to_vec();
        while reader.read(&mut frame).unwrap() == Next::Frame {
            self.frames.push_back(std::mem::take(&mut frame));
        }
        progress
    }

    /// Applies so many frames at most. An operator answers a divergence with a resync.
    pub fn receive(&mut self, count: usize, now: Now) {
        for _ in 0..count {
            let Some(frame) = self.frames.pop_front() else {
                return;
            };
            match self
                .replica
                .apply_frame(frame.records().unwrap(), &self.store, now)
            {
                Ok(applied) => assert_eq!(applied, Applied::Whole),
                Err(_) => {
                    assert_eq!(self.replica.state().link(), Link::Diverged);
                    self.divergences += 1;
                    self.replica.resync();
                    self.disconnect();
                }
            }
        }
    }

    pub fn catch_up(&mut self, primary: (&Replication, &Store), rng: &mut Rng, now: Now) {
        loop {
            let progress = self.send(primary, rng, now);
            self.receive(usize::MAX, now);
            match progress {
                Progress::CaughtUp if self.feed.is_some() && self.replica.state().has_copy() => {
                    return;
                }
                Progress::CaughtUp | Progress::More | Progress::Loading => {}
                Progress::CutOff => self.disconnect(),
            }
        }
    }
}
