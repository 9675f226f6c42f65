//! `stats clients`: exact counts of requests and bytes by client address and by login.
//!
//! The connections of one loop that have the same address and login share a [`ClientAccount`], and
//! add to it as they work. An account outlives its connections until its counts have been
//! harvested, so short connections count too.

use std::cmp::Reverse;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use super::figure::{Answer, MAX_LISTED, OTHER, printable};
use super::window::{Window, WindowLength};
use crate::clock::Now;
use crate::sync::lock;

/// The most accounts that one loop keeps. Further clients are counted under `ClientAddress::Other`.
const MAX_ACCOUNTS: usize = 4096;
/// The most names in one slot of the window. When there are more, the quieter half loses its names
/// and is summed up in one row.
const MAX_NAMES: usize = 1024;

/// Where a client's requests come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ClientAddress {
    Ip(IpAddr),
    Unix,
    /// The client had reset its connection before the server could ask for the address.
    #[default]
    Unknown,
    /// The client shares an account with others, because its loop had no room for another account.
    Other,
}

impl From<SocketAddr> for ClientAddress {
    fn from(address: SocketAddr) -> Self {
        Self::Ip(address.ip().to_canonical())
    }
}

/// The things that an account counts. `stats clients` shows the first four. In the row of a login,
/// `Logins` is shown as the number of connections.
#[derive(Clone, Copy)]
pub enum Use {
    Requests,
    BytesRead,
    BytesWritten,
    Connections,
    Logins,
}

const USES: usize = Use::Logins as usize + 1;
const SHOWN: [(&str, &str); 4] = [
    (
        "requests",
        "Requests in the window. Each key of a multi-get counts.",
    ),
    ("bytes_read", "Bytes of requests in the window."),
    ("bytes_written", "Bytes of replies in the window."),
    ("connections", "Connections that were opened in the window."),
];

type ClientUsage = [u64; SHOWN.len()];

/// The counts of one client on one loop. Only that loop may add to them. An account made by
/// `default` belongs to no table, so its counts are never shown.
#[derive(Default)]
pub struct ClientAccount {
    counts: [AtomicU64; USES],
    address: ClientAddress,
}

impl ClientAccount {
    /// Adds to a count with a plain load and store. Only one thread writes, so no atomic
    /// read-modify-write is needed.
    #[inline(always)]
    pub fn add(&self, what: Use, amount: usize) {
        let count = &self.counts[what as usize];
        count.store(count.load(Relaxed) + amount as u64, Relaxed);
    }

    /// Returns the client address that the account is for.
    pub fn address(&self) -> ClientAddress {
        self.address
    }
}

type Login = Option<Box<[u8]>>;

#[derive(Default)]
struct AccountEntry {
    account: Arc<ClientAccount>,
    /// The account's counts at the last harvest.
    harvested: [u64; USES],
}

/// The accounts of all loops.
pub struct Accounts(Vec<Mutex<HashMap<(ClientAddress, Login), AccountEntry>>>);

impl Accounts {
    /// Creates an empty table of accounts for each of `loops` loops.
    pub(super) fn new(loops: usize) -> Self {
        Self((0..loops).map(|_| Mutex::default()).collect())
    }

    /// Returns a client's account on the loop `thread`, and creates the account if necessary.
    /// `login` must be a login that the server has accepted.
    pub fn open(
        &self,
        thread: usize,
        address: ClientAddress,
        login: Option<&[u8]>,
    ) -> Arc<ClientAccount> {
        let (mut entries, mut name) = (lock(&self.0[thread]), (address, login.map(Box::from)));
        if entries.len() >= MAX_ACCOUNTS && !entries.contains_key(&name) {
            name.0 = ClientAddress::Other;
        }
        let (address, counts) = (name.0, Default::default());
        let entry = entries.entry(name).or_insert_with(|| AccountEntry {
            account: Arc::new(ClientAccount { counts, address }),
            harvested: [0; USES],
        });
        Arc::clone(&entry.account)
    }
}

/// Usage by name, in bounded memory.
struct UsageLedger<Name> {
    named: HashMap<Name, ClientUsage>,
    other: ClientUsage,
}

impl<Name> Default for UsageLedger<Name> {
    fn default() -> Self {
        let (named, other) = Default::default();
        Self { named, other }
    }
}

fn add_to(total: &mut ClientUsage, usage: &ClientUsage) {
    (total.iter_mut().zip(usage)).for_each(|(sum, part)| *sum += part);
}

impl<Name: Clone + Ord + Hash> UsageLedger<Name> {
    fn add(&mut self, name: &Name, usage: &ClientUsage) {
        add_to(self.named.entry(name.clone()).or_default(), usage);
        if self.named.len() > MAX_NAMES {
            self.named = self.take_busiest(MAX_NAMES / 2).into_iter().collect();
        }
    }

    /// Removes every name, and returns the `count` busiest with their usage, busiest first. The
    /// usage of the other names is added to `other`.
    fn take_busiest(&mut self, count: usize) -> Vec<(Name, ClientUsage)> {
        let mut rows = Vec::from_iter(self.named.drain());
        rows.sort_unstable_by(|a, b| (Reverse(a.1), &a.0).cmp(&(Reverse(b.1), &b.0)));
        let rest = rows.drain(count.min(rows.len())..);
        rest.for_each(|(_, usage)| add_to(&mut self.other, &usage));
        rows
    }

    /// Sums the slots, and returns the rows of an answer: the busiest names, and one row for the
    /// rest.
    fn rows<'a>(
        slots: impl Iterator<Item = &'a Self>,
        show: impl Fn(&Name) -> String,
    ) -> Vec<(String, ClientUsage)>
    where
        Name: 'a,
    {
        let mut total = Self::default();
        for slot in slots {
            add_to(&mut total.other, &slot.other);
            for (name, usage) in &slot.named {
                add_to(total.named.entry(name.clone()).or_default(), usage);
            }
        }
        let listed = total.take_busiest(MAX_LISTED).into_iter();
        let other =
            (total.other != ClientUsage::default()).then(|| (OTHER.to_owned(), total.other));
        (listed
            .map(|(name, usage)| (show(&name), usage))
            .chain(other))
        .collect()
    }
}

#[derive(Default)]
struct UsageSlot {
    addresses: UsageLedger<ClientAddress>,
    logins: UsageLedger<Box<[u8]>>,
}

/// The usage of each client during the window.
pub struct RecentClients(Window<UsageSlot>);

impl Default for RecentClients {
    fn default() -> Self {
        Self(Window::new(WindowLength::FIVE_MINUTES))
    }
}

impl RecentClients {
    /// Adds what the accounts have counted since the last call, and drops the accounts that no
    /// connection uses any more.
    pub fn harvest(&mut self, accounts: &Accounts, now: Now) {
        let (slot, mut grown) = (self.0.current(now), Vec::new());
        for entries in &accounts.0 {
            lock(entries).retain(|name, AccountEntry { account, harvested }| {
                // Check this before reading the counts, so that the counts are final if the last
                // connection has gone.
                let is_open = Arc::get_mut(account).is_none();
                let counts = account.counts.each_ref().map(|it| it.load(Relaxed));
                if counts != *harvested {
                    let growth: [u64; USES] = std::array::from_fn(|it| counts[it] - harvested[it]);
                    grown.push((name.clone(), growth));
                }
                *harvested = counts;
                is_open
            });
        }
        for ((address, login), [requests, read, written, connections, logins]) in grown {
            let usage = [requests, read, written, connections];
            match address {
                ClientAddress::Other => add_to(&mut slot.addresses.other, &usage),
                ClientAddress::Ip(_) | ClientAddress::Unix | ClientAddress::Unknown => {
                    slot.addresses.add(&address, &usage)
                }
            }
            if let Some(login) = login {
                slot.logins.add(&login, &[requests, read, written, logins]);
            }
        }
    }

    /// Empties the window.
    pub fn reset(&mut self, now: Now) {
        self.0.clear(now);
    }

    /// Returns the lines of `stats clients`.
    pub fn answer(&self, now: Now) -> Answer {
        let mut answer = Answer::new("clients", self.0.seconds(now));
        let addresses =
            UsageLedger::rows(self.0.slots(now).map(|it| &it.addresses), |it| match it {
                ClientAddress::Ip(address) => address.to_string(),
                ClientAddress::Unix => "unix".to_owned(),
                ClientAddress::Unknown => "(unknown)".to_owned(),
                ClientAddress::Other => OTHER.to_owned(),
            });
        let logins = UsageLedger::rows(self.0.slots(now).map(|it| &it.logins), |it| printable(it));
        for (kind, metric, rows) in [("address", "client", addresses), ("login", "login", logins)] {
            for (name, usage) in rows {
                for ((stat, help), count) in SHOWN.into_iter().zip(usage) {
                    let figure = answer.level(&format!("{kind}:{name}:{stat}"), count, help);
                    figure.metric(format!("{metric}_{stat}")).label(kind, &name);
                }
            }
        }
        answer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_client_stands_out_of_a_crowd_and_no_request_is_lost() {
        let (accounts, mut recent) = (Accounts::new(1), RecentClients::default());
        let (address, now) = (
            |number: u32| ClientAddress::Ip(number.to_be_bytes().into()),
            Now::new(0, 0),
        );
        for round in 0..10 {
            accounts.open(0, address(1), None).add(Use::Requests, 50);
            for number in 0..10_000 {
                let stranger = address(2 + round * 10_000 + number);
                accounts.open(0, stranger, None).add(Use::Requests, 1);
            }
            assert_eq!(lock(&accounts.0[0]).len(), MAX_ACCOUNTS + 1);
            recent.harvest(&accounts, now);
            assert!(lock(&accounts.0[0]).is_empty());
            assert!(recent.0.current(now).addresses.named.len() <= MAX_NAMES);
        }
        let answer = recent.answer(now);
        let stats = answer.figures().iter().map(|it| &it.stat);
        let requests: Vec<_> = (stats.filter(|it| it.name.ends_with(":requests")))
            .map(|it| (&*it.name, it.value.to_string().parse::<u64>().unwrap()))
            .collect();
        assert_eq!(requests[0], ("address:0.0.0.1:requests", 500));
        assert_eq!(requests[MAX_LISTED].0, "address:(other):requests");
        assert_eq!(requests.iter().map(|it| it.1).sum::<u64>(), 100_500);
    }
}
