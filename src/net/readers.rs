//! Threads that read from flash for the epoll driver, since epoll cannot wait for a regular file.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::task::Waker;
use std::thread;

use crate::flash::DiskRead;
use crate::sync::{abort_on_panic, lock};

type Ended = (DiskRead, io::Result<usize>);

/// One loop's reader threads. The threads end when this is dropped.
pub struct Readers {
    requests: Sender<DiskRead>,
    ended: Arc<Mutex<Vec<Ended>>>,
}

fn keep_reading(requests: &Mutex<Receiver<DiskRead>>, ended: &Mutex<Vec<Ended>>, waker: &Waker) {
    let next = || lock(requests).recv();
    while let Ok(mut read) = next() {
        let outcome = read.perform();
        let mut ended = lock(ended);
        ended.push((read, outcome));
        let is_first = ended.len() == 1;
        drop(ended);
        if is_first {
            waker.wake_by_ref();
        }
    }
}

impl Readers {
    /// Starts `threads` threads, which wake the loop through `waker` when reads have completed.
    pub fn start(threads: usize, waker: &Waker) -> io::Result<Self> {
        let (requests, receiver) = mpsc::channel();
        let (receiver, ended) = (Arc::new(Mutex::new(receiver)), Arc::default());
        for _ in 0..threads {
            let (receiver, ended, waker) =
                (Arc::clone(&receiver), Arc::clone(&ended), waker.clone());
            (thread::Builder::new().name("read".into())).spawn(abort_on_panic(move || {
                keep_reading(&receiver, &ended, &waker)
            }))?;
        }
        Ok(Self { requests, ended })
    }

    /// Has the next free thread do the read.
    pub fn submit(&self, read: DiskRead) {
        (self.requests.send(read)).expect("the threads outlast this");
    }

    /// Takes the reads that have completed since the last call. Clear the loop's wake-up first,
    /// because only a read that finds the list empty wakes the loop.
    pub fn take_ended(&self) -> Vec<Ended> {
        std::mem::take(&mut lock(&self.ended))
    }
}
