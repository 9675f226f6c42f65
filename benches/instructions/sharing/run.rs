//! Runs the loads of one server. This code runs in the child process that the tracer observes.
//!
//! Each event loop is a thread with one client, and the threads take turns in a fixed order. A turn
//! serves a single request, so any work that a loop does once per turn is charged in full to that
//! request. After each round, the main thread does the work of the threads that write the journal
//! and the flash tier.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Mutex, OnceLock};
use std::thread;

use ringcached::Config;
use ringcached::internals::harness::{ClientLink, Host, Rig};
use ringcached::internals::{Committer, Expiry, Mode, Put, Wait, WriteError};

use super::servers::{LOOPS, ServerSpec, SharingLoad, TurnLoad};
use super::trace::marks;

/// The number of keys that are stored for a load that does not need a full store.
const STORED_KEYS: usize = 2048;
/// The number of bytes that a driver receives before it learns that a value is large.
const FIRST_READ_BYTES: usize = 8 << 10;

/// The token that each thread passes to the next: the number of the load and of the round.
type Round = (usize, usize);

fn key(load: &SharingLoad, number: usize) -> String {
    format!("key:{:06}:{number:09}", load.value_bytes)
}

pub fn run(server: &ServerSpec) {
    let host = Host::new(&Config::from_args(server.flags.split(' ')).expect("valid flags"));
    let keys: Vec<_> = server.loads.iter().map(|_| OnceLock::new()).collect();
    thread::scope(|scope| {
        let (start, mut previous) = sync_channel::<Round>(1);
        for number in 0..host.store().options().threads.min(LOOPS) {
            let (next, receiver) = sync_channel(1);
            let turns = std::mem::replace(&mut previous, receiver);
            let (host, keys) = (&host, &keys);
            scope.spawn(move || run_loop(host, number, server.loads, keys, (turns, next)));
        }
        for (number, load) in server.loads.iter().enumerate() {
            keys[number].get_or_init(|| prepare(&host, load));
            // The first half of the rounds is a warm-up, in which each loop becomes the last writer
            // of its private cache lines.
            for round in 0..2 * load.rounds {
                start.send((number, round)).expect("the loops run");
                previous.recv().expect("the loops run");
                marks::begin();
                host.write_files();
                marks::end();
                if (round + 1) % load.rounds == 0 {
                    marks::phase();
                }
            }
        }
    });
}

/// Stores the items that the load needs, and returns the numbers of the keys to use, in their order.
fn prepare(host: &Host, load: &SharingLoad) -> Vec<usize> {
    let (store, now, value) = (host.store(), host.now(), vec![b'v'; load.value_bytes]);
    let requests = 2 * load.rounds * LOOPS;
    let full = store.options().memory_bytes as usize / load.value_bytes.max(1) * 21 / 20;
    let stored = match load.work {
        TurnLoad::Get | TurnLoad::Set | TurnLoad::GetHot => STORED_KEYS,
        TurnLoad::SetNew => full,
        TurnLoad::GetFromFlash | TurnLoad::Upkeep | TurnLoad::Control => 0,
    };
    for number in 0..stored {
        let (key, put) = (
            key(load, number),
            Put::new(Mode::Set, &value, 0, Expiry::NEVER),
        );
        while let Err(error) = store.put(store.key(key.as_bytes()), &put, now) {
            assert!(matches!(
                error,
                WriteError::JournalBusy | WriteError::FlashBusy
            ));
            host.write_files();
        }
    }
    host.write_files();
    let mut random = fastrand::Rng::with_seed(1);
    match load.work {
        TurnLoad::Get | TurnLoad::Set => (0..requests).map(|_| random.usize(..stored)).collect(),
        TurnLoad::GetHot | TurnLoad::Upkeep | TurnLoad::Control => vec![0; requests],
        TurnLoad::SetNew => {
            let kept = store.report(now).items();
            assert!(kept < stored || store.stubs().has_tier(), "it is not full");
            (stored..stored + requests).collect()
        }
        TurnLoad::GetFromFlash => {
            store.stubs().sync().expect("the file can be written");
            let is_stub = |&number: &usize| {
                (store
                    .stubs()
                    .find(store.key(key(load, number).as_bytes()), now))
                .is_some()
            };
            let mut stubs: Vec<_> = (0..full).filter(is_stub).take(requests).collect();
            assert_eq!(stubs.len(), requests, "values on flash");
            random.shuffle(&mut stubs);
            stubs
        }
    }
}

fn run_loop(
    host: &Host,
    number: usize,
    loads: &[SharingLoad],
    keys: &[OnceLock<Vec<usize>>],
    (turns, next): (Receiver<Round>, SyncSender<Round>),
) {
    let (mut own, threads) = (None, host.store().options().threads);
    for (load_number, round) in turns {
        // Each loop is created in its first turn, so that the threads allocate in a fixed order.
        let own = own.get_or_insert_with(|| Loop::new(host, number));
        let (load, keys) = (&loads[load_number], keys[load_number].get());
        let key = key(load, keys.expect("it is prepared")[round * LOOPS + number]);
        match load.work {
            TurnLoad::Get | TurnLoad::GetHot | TurnLoad::GetFromFlash => {
                own.turn(format!("get {key}\r\n").as_bytes());
                assert!(own.client.replies.len() > load.value_bytes, "a miss");
            }
            TurnLoad::Set | TurnLoad::SetNew => {
                let (len, value) = (load.value_bytes, "v".repeat(load.value_bytes));
                own.turn(format!("set {key} 0 0 {len}\r\n{value}\r\n").as_bytes());
                // With a journal, a reply waits for the commit, so this one answers the previous
                // turn's request and the first round has none.
                assert!(
                    own.client.replies == b"STORED\r\n" || round == 0,
                    "not stored"
                );
            }
            TurnLoad::Upkeep => {
                own.rig.advance(10);
                marks::begin();
                for number in (number..threads).step_by(LOOPS) {
                    black_box(host.store().upkeep(number, own.rig.now()));
                }
                marks::end();
            }
            TurnLoad::Control => share_on_purpose(),
        }
        own.client.replies.clear();
        next.send((load_number, round))
            .expect("the next thread runs");
    }
}

fn share_on_purpose() {
    #[repr(align(128))]
    struct CacheLine<T>(T);
    static LOCK: CacheLine<Mutex<()>> = CacheLine(Mutex::new(()));
    static COUNTER: CacheLine<AtomicU64> = CacheLine(AtomicU64::new(0));
    marks::begin();
    drop(LOCK.0.lock());
    black_box(&COUNTER.0).fetch_add(1, Relaxed);
    marks::end();
}

/// One event loop, without its sockets.
struct Loop {
    rig: Rig,
    client: ClientLink,
    /// The connection to a replica. Only the first loop has one, if the server allows replicas.
    replica: Option<ClientLink>,
    committer: Option<Committer>,
}

impl Loop {
    fn new(host: &Host, number: usize) -> Self {
        let mut rig = host.enter_loop(number);
        let replica = (number == 0 && host.allows_replicas()).then(|| {
            let mut link = rig.connect(0);
            let stream = link.exchange(&mut rig, b"replica sync 0 0 2\r\n");
            assert!(stream.starts_with(b"OK\r\n") && link.wait() == Wait::Job);
            link
        });
        Self {
            client: rig.connect(0),
            committer: host.committer(),
            replica,
            rig,
        }
    }

    /// Serves one request, with the same steps as a turn of the real event loop.
    fn turn(&mut self, request: &[u8]) {
        marks::begin();
        self.rig.turn();
        self.answer();
        let (first, rest) = request.split_at(request.len().min(FIRST_READ_BYTES));
        self.client.deliver(&mut self.rig, first);
        if !rest.is_empty() {
            self.client.deliver_in_place(&mut self.rig, rest);
        }
        if self.rig.load() {
            self.client.resume(&mut self.rig);
        }
        self.answer();
        if let Some(replica) = &mut self.replica {
            replica.resume(&mut self.rig);
            replica.send(&mut self.rig, usize::MAX);
            replica.replies.clear();
        }
        self.committer.iter_mut().for_each(Committer::submit);
        marks::end();
    }

    fn answer(&mut self) {
        let connection = &mut self.client.connection;
        if let Some((span, committer)) = connection.uncommitted().zip(self.committer.as_mut()) {
            connection.follow_commit(&mut self.rig.workers[0], committer.status(span));
        }
        self.client.send(&mut self.rig, usize::MAX);
    }
}
