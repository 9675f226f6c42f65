//! A simulated replica, whose link to the primary is slow and sometimes breaks.

use std::collections::VecDeque;
use std::sync::Arc;

use fastrand::Rng;

use crate::clock::Now;
use crate::persist::frame::{Frame, FrameReader, Next};
use crate::replication::applier::{Applier, Consent, CopyOffer};
use crate::replication::status::LinkState;
use crate::replication::{
    FailureCause, Feed, FeedProgress, ReplicaPosition, ReplicaState, Replication,
};
use crate::store::Store;

pub struct Follower {
    pub store: Store,
    applier: Applier,
    state: Arc<LinkState>,
    feed: Option<Feed>,
    /// The frames that have been sent but not yet received.
    frames: VecDeque<Frame>,
    preamble: Vec<u8>,
    /// The feed's own clock. It advances with each turn, so that a copy need not wait in real time
    /// for its minimum duration.
    uptime_ms: u64,
    pub divergences: u32,
    /// How often the replica has resumed in a new run of the primary without a full copy.
    pub resumed_restarts: u32,
}

impl Follower {
    pub fn new(store: Store) -> Self {
        let state = Arc::<LinkState>::default();
        Self {
            store,
            applier: Applier::new(Arc::default(), Arc::clone(&state)),
            state,
            feed: None,
            frames: VecDeque::new(),
            preamble: Vec::new(),
            uptime_ms: 0,
            divergences: 0,
            resumed_restarts: 0,
        }
    }

    pub fn disconnect(&mut self) {
        self.applier.disconnect(Some(FailureCause::Closed));
        self.feed = None;
        self.frames.clear();
        self.preamble.clear();
    }

    /// Runs one turn of the primary's feed. Each new connection uses a random format version.
    pub fn send(
        &mut self,
        (primary, store): (&Replication, &Store),
        rng: &mut Rng,
        now: Now,
    ) -> FeedProgress {
        let ReplicaPosition { run_id, offset, .. } = self.applier.position();
        let feed = self.feed.get_or_insert_with(|| {
            primary
                .feed(run_id, offset, [1, 2, 4, 4][rng.usize(..4)])
                .unwrap()
        });
        let mut stream = self.preamble.clone();
        self.uptime_ms = now.uptime_ms().max(self.uptime_ms) + 100;
        let now = Now::new(self.uptime_ms, now.unix_ms());
        let progress = feed.advance((store, None), &mut stream, now);
        let (mut reader, mut frame) = (FrameReader::open(&stream[..]).unwrap(), Frame::default());
        self.preamble = stream[..reader.offset as usize].to_vec();
        while reader.read(&mut frame).unwrap() == Next::Frame {
            self.frames.push_back(std::mem::take(&mut frame));
        }
        progress
    }

    /// Applies up to `count` frames. If the replica diverges, this resyncs it as an operator would.
    pub fn receive(&mut self, count: usize, now: Now) {
        for _ in 0..count {
            let Some(frame) = self.frames.pop_front() else {
                return;
            };
            let (records, store) = (frame.records().unwrap(), &self.store);
            if let Some(offer) = CopyOffer::of(records)
                && let Err(failure) = self.applier.begin_copy((offer, "it"), store, now)
            {
                assert_eq!(failure.cause, FailureCause::OtherCache);
                self.divergences += 1;
                self.applier.forget_position();
                self.applier.set_consent(Consent::Any);
                return self.disconnect();
            }
            let before = self.applier.position().run_id;
            self.applier.apply(records, store, now).unwrap();
            self.resumed_restarts +=
                u32::from(![0, self.applier.position().run_id].contains(&before));
            let _ = self.applier.sweep(store, now);
        }
    }

    pub fn catch_up(&mut self, primary: (&Replication, &Store), rng: &mut Rng, now: Now) {
        loop {
            let progress = self.send(primary, rng, now);
            self.receive(usize::MAX, now);
            while self.applier.sweep(&self.store, now).has_more() {}
            match progress {
                FeedProgress::CaughtUp if self.state.link() == ReplicaState::Streaming => {
                    return;
                }
                FeedProgress::CaughtUp | FeedProgress::More | FeedProgress::Loading => {}
                FeedProgress::CutOff => self.disconnect(),
            }
        }
    }
}
