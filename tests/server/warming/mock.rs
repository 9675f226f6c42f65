//! A fake source for `--warm-from`, whose answer to each line is scripted by the test.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::thread;

/// A scripted source. It keeps listening until the test process ends.
pub struct Mock {
    flag: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Mock {
    /// Starts a mock that calls `answer` with each line that it receives. `answer` may block, and
    /// `|` in its reply stands for CRLF.
    pub fn start(answer: impl Fn(&str) -> String + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self {
            flag: format!("--warm-from={}", listener.local_addr().unwrap()),
            requests: Arc::default(),
        };
        let (answer, requests) = (Arc::new(answer), Arc::clone(&mock.requests));
        thread::spawn(move || {
            for mut stream in listener.incoming().map_while(Result::ok) {
                let (answer, requests) = (Arc::clone(&answer), Arc::clone(&requests));
                thread::spawn(move || {
                    stream.set_nodelay(true).unwrap();
                    let lines = BufReader::new(stream.try_clone().unwrap()).lines();
                    for line in lines.map_while(Result::ok) {
                        requests.lock().unwrap().push(line.clone());
                        // The server may have closed the connection. The next read then ends the
                        // loop.
                        let _ = stream.write_all(answer(&line).replace('|', "\r\n").as_bytes());
                    }
                });
            }
        });
        mock
    }

    /// The flag that names the mock as a source.
    pub fn flag(&self) -> &str {
        &self.flag
    }

    /// Returns how many of the lines received so far start with `start`.
    pub fn count(&self, start: &str) -> usize {
        let requests = self.requests.lock().unwrap();
        requests.iter().filter(|it| it.starts_with(start)).count()
    }
}

/// Answers as a memcached 1.6 in which every key has the value `old`, and whose dump lists only
/// `k`.
pub fn usual(line: &str) -> String {
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["version"] => "VERSION 1.6.21|".into(),
        ["stats"] => "STAT curr_items 1|END|".into(),
        ["lru_crawler", "metadump", _] => "key=k exp=-1\nEND|".into(),
        ["mg", .., opaque] => format!("VA 3 f0 t-1 c1 {opaque}|old|"),
        ["mn"] => "MN|".into(),
        _ => "ERROR|".into(),
    }
}
