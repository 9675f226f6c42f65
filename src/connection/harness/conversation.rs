//! A notation for scripts of text requests and their replies, and a client that plays them.
//!
//! Each line of a script is `request => reply`, or `wait <milliseconds>`. Both the request and the
//! reply end with an implied CRLF. Within them, `|` stands for CRLF, `~` for a space, and `{250}`
//! for 250 times `x`. In a reply, `*` matches the rest of a word. `#` matches in the same way, and
//! later lines can use the matched text as `$`.

use std::collections::HashMap;

use super::{ClientLink, Rig, Setup};

/// One server and one connection to it.
pub struct Conversation {
    pub rig: Rig,
    pub link: ClientLink,
    read_bytes: usize,
    remembered: String,
}

pub fn setup(change: impl FnOnce(&mut Setup)) -> Setup {
    let mut setup = Setup::default();
    change(&mut setup);
    setup
}

pub fn check(script: &str) {
    check_with(Setup::default(), script);
}

pub fn check_with(setup: Setup, script: &str) {
    each_split(setup, |session| session.play(script));
}

/// Runs `test` twice: with each request arriving whole, and with each arriving a byte at a time.
pub fn each_split(setup: Setup, test: impl Fn(&mut Conversation)) {
    for read_bytes in [usize::MAX, 1] {
        let mut session = Conversation::new(setup.clone());
        session.read_bytes = read_bytes;
        test(&mut session);
        session.finish();
    }
}

impl Conversation {
    pub fn new(setup: Setup) -> Self {
        Self::on(Rig::new(setup))
    }

    pub fn on(rig: Rig) -> Self {
        Self {
            link: rig.connect(0),
            rig,
            read_bytes: usize::MAX,
            remembered: String::new(),
        }
    }

    pub fn exchange(&mut self, request: &[u8]) -> Vec<u8> {
        let reads = request.chunks(self.read_bytes);
        (reads.flat_map(|read| self.link.exchange(&mut self.rig, read))).collect()
    }

    /// Sends the request of a script's line, and returns the reply.
    pub fn ask(&mut self, request: &str) -> String {
        let request = expand(&request.replace('$', &self.remembered));
        String::from_utf8_lossy(&self.exchange(request.as_bytes())).into_owned()
    }

    pub fn play(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|l| !l.is_empty()) {
            let Some((request, expected)) = line.split_once("=>") else {
                let ms = line.strip_prefix("wait ").and_then(|ms| ms.parse().ok());
                self.rig.advance(ms.expect(line));
                continue;
            };
            let reply = self.ask(request);
            let expected = expand(&expected.replace('$', &self.remembered));
            assert!(self.matches(&expected, &reply), "{line}\ngot {reply:.500?}");
        }
    }

    fn matches(&mut self, pattern: &str, reply: &str) -> bool {
        let Some(at) = pattern.find(['*', '#']) else {
            return pattern == reply;
        };
        let Some(rest) = reply.strip_prefix(&pattern[..at]) else {
            return false;
        };
        let (word, rest) = rest.split_at(rest.find([' ', '\r', '\n']).unwrap_or(0));
        if pattern[at..].starts_with('#') {
            word.clone_into(&mut self.remembered);
        }
        !word.is_empty() && self.matches(&pattern[at + 1..], rest)
    }

    /// Sends a `stats` command, and returns the values by name. Panics unless each line has three
    /// tokens and a name that no other line has.
    pub fn stats(&mut self, command: &str) -> HashMap<String, String> {
        let (reply, mut stats) = (self.ask(command), HashMap::new());
        for line in reply.strip_suffix("END\r\n").expect(&reply).lines() {
            let ["STAT", name, value] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("{line:?} is not three tokens");
            };
            let earlier = stats.insert(name.to_owned(), value.to_owned());
            assert_eq!(earlier, None, "{name} appears twice");
        }
        stats
    }

    /// Sends a `stats` command, and checks the `name=value` pairs in `expected`, which are
    /// separated by spaces.
    #[track_caller]
    pub fn expect_stats(&mut self, command: &str, expected: &str) {
        let stats = self.stats(command);
        for pair in expected.split_whitespace() {
            let (name, value) = pair.split_once('=').expect(pair);
            assert_eq!(stats.get(name).map(String::as_str), Some(value), "{name}");
        }
    }

    /// Stores `count` values of `len` bytes, under `prefix` and a number.
    pub fn fill(&mut self, prefix: &str, count: usize, len: usize) {
        for n in 0..count {
            self.play(&format!("set {prefix}{n} 0 0 {len}|{{{len}}} => STORED"));
        }
    }

    pub fn finish(mut self) {
        self.link.close(&mut self.rig);
        self.rig.check_at_rest();
    }
}

pub fn expand(side: &str) -> String {
    if side.trim().is_empty() {
        return String::new();
    }
    let side = side.trim().replace('|', "\r\n").replace('~', " ") + "\r\n";
    let parts = side.split(['{', '}']).enumerate();
    let expand = |(place, part): (usize, &str)| match place % 2 {
        0 => part.to_owned(),
        _ => "x".repeat(part.parse().expect(part)),
    };
    parts.map(expand).collect()
}
