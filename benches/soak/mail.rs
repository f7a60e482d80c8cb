//! Kept messages between bearers of short tokens, on hubs that are killed again and again.
//!
//! Live messages do not outlast a kill, so these hubs are not the one that the rest of the soak uses.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use bhub::{Client, Key, KeyId};
use futures_util::future::join_all;
use tokio::time::timeout_at;

use crate::fixture::Fixture;
use crate::support::{Daemon, Nats, PATIENCE, PLAIN, Site, issue};

const RULES: &str = "[access]\nallow = []\nmailbox = [\"role:door\"]\n[[access.send]]\nfrom = [\"role:operator\"]\nto = [\"role:door\"]\n\
    [[access.group]]\nname = \"*\"\njoin = [\"role:door\"]\nsend = [\"role:operator\"]\n";

/// Each sender writes to one owner, or to a group of this many.
const GROUP_SIZE: usize = 10;

/// How long the owners have at the end to take what is left.
const LAST_MAIL: Duration = Duration::from_secs(60);

type Ids = Vec<[u8; 16]>;

struct Post {
    fixture: Rc<Fixture>,
    /// The hubs' addresses, and the folder with the tokens.
    hubs: Vec<String>,
    site: Site,
    /// For each sender, how many of its messages have been accepted.
    accepted: RefCell<HashMap<KeyId, u64>>,
    /// For each owner and sender, the id of each message that has come, in order.
    got: RefCell<HashMap<(KeyId, KeyId), Ids>>,
    is_over: Cell<bool>,
}

/// With `is_cluster`, three hubs keep the mail in three NATS servers, and those are killed too.
pub async fn run(fixture: Rc<Fixture>, owners: usize, is_cluster: bool) {
    let mut hub = if is_cluster {
        Daemon::cluster(&format!("{PLAIN}{RULES}[mailbox]\njetstream = true"), Nats::with_jetstream("").await)
            .await
    } else {
        Daemon::start(&format!("{PLAIN}{RULES}[mailbox]\ndir = \"mail\"")).await
    };
    let hubs = hub.all().map(|hub| format!("localhost:{}", hub.port)).collect();
    let post = Post {
        fixture,
        hubs,
        site: hub.site.clone(),
        accepted: RefCell::default(),
        got: RefCell::default(),
        is_over: Cell::new(false),
    };
    post.issue_tokens().await;

    let owners = Vec::from_iter(std::iter::repeat_with(Key::generate).take(owners));
    let mut senders = Vec::from_iter(
        owners.iter().map(|owner| (Key::generate(), owner.id().to_string(), std::slice::from_ref(owner))),
    );
    for (number, members) in owners.chunks(GROUP_SIZE).enumerate() {
        for member in members {
            let client = post.connect(member, "door").await;
            let _inbox = client.mailbox().await.unwrap();
            client.join_lasting(&format!("doors{number}")).await.unwrap();
        }
        senders.push((Key::generate(), format!("g.doors{number}"), members));
    }
    let working = async {
        tokio::join!(join_all(senders.iter().map(|(key, to, _)| post.send(key, to))), post.kill(&mut hub));
        let lacks = |(sender, _, owners): &(Key, _, &[Key])| {
            let count = |owner: &Key| {
                post.got.borrow().get(&(owner.id(), sender.id())).map_or(0, |ids| ids.len() as u64)
            };
            owners
                .iter()
                .any(|owner| count(owner) != post.accepted.borrow().get(&sender.id()).copied().unwrap_or(0))
        };
        let deadline = tokio::time::Instant::now() + LAST_MAIL;
        while senders.iter().any(lacks) || hub.status().await["mail"]["messages"] != 0 {
            assert!(
                tokio::time::Instant::now() < deadline,
                "mail that was accepted has not come, or is not done"
            );
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        // No copy was stored twice if the store has counted as many as were accepted. Only a cluster's count outlasts a kill.
        let copies: u64 = post.got.borrow().values().map(|ids| ids.len() as u64).sum();
        assert!(!is_cluster || hub.status().await["mail"]["totals"]["accepted"] == copies);
        post.is_over.set(true);
    };
    let renewing = async {
        while !post.is_over.get() {
            tokio::time::sleep(Duration::from_secs(5)).await;
            post.issue_tokens().await;
        }
    };
    tokio::join!(working, renewing, join_all(owners.iter().map(|owner| post.own(owner))));
    assert!(post.accepted.borrow().len() == senders.len(), "some senders got nothing through");
}

impl Post {
    fn token_file(&self, role: &str) -> PathBuf {
        self.site.path(&format!("{role}.token"))
    }

    async fn issue_tokens(&self) {
        for role in ["door", "operator"] {
            self.site.write("draft", issue(&self.site, &format!("{role} --role {role} --for 45s")).await);
            std::fs::rename(self.site.path("draft"), self.token_file(role)).unwrap();
        }
    }

    async fn connect(&self, key: &Key, role: &str) -> Client {
        let mut hubs = self.hubs.clone();
        fastrand::shuffle(&mut hubs);
        let builder = Client::builder().no_tls().timeout(PATIENCE).wait_for_hub(true).key(key);
        builder.token_file(self.token_file(role)).connect(&hubs.join(",")).await.unwrap()
    }

    /// Sends numbered messages in bursts. Every one must be accepted.
    async fn send(&self, key: &Key, to: &str) {
        let (client, mut receipts, mut number) =
            (self.connect(key, "operator").await, VecDeque::new(), 0_u64);
        let sender = client.to(&to.parse().unwrap()).keep().wait_for_room(PATIENCE);
        while self.fixture.goes_on() {
            for _ in 0..fastrand::u8(1..20) {
                let len = if fastrand::u16(..2000) == 0 {
                    fastrand::usize(..500_000)
                } else {
                    fastrand::usize(..500)
                };
                receipts.push_back(
                    sender
                        .start([&number.to_be_bytes()[..], &vec![number as u8; len]].concat())
                        .await
                        .unwrap(),
                );
                number += 1;
            }
            while let Some(receipt) = receipts.pop_front() {
                assert!(receipt.await.unwrap().is_success());
                *self.accepted.borrow_mut().entry(key.id()).or_default() += 1;
                self.fixture.tally.count("kept messages accepted");
            }
            self.fixture.pause(0..10).await;
        }
    }

    /// Comes and goes, and now and then fails a message or leaves one unmarked.
    async fn own(&self, key: &Key) {
        while !self.is_over.get() {
            let client = self.connect(key, "door").await;
            let leave = tokio::time::Instant::now() + Duration::from_millis(fastrand::u64(2000..15_000));
            // A hub that has just been killed refuses this.
            let Ok(mut inbox) = client.mailbox().await else {
                tokio::time::sleep(Duration::from_secs(1)).await;
                continue;
            };
            while let Ok(message) = timeout_at(leave, inbox.recv()).await {
                let message = message.unwrap();
                let (number, filling) = message.payload().split_first_chunk().unwrap();
                let (number, id) = (u64::from_be_bytes(*number) as usize, message.kept().unwrap().id());
                assert!(
                    filling.iter().all(|&byte| byte == number as u8)
                        && message.sender_roles().eq(["operator"])
                );
                let mut got = self.got.borrow_mut();
                let ids = got.entry((key.id(), message.from().key().unwrap())).or_default();
                assert!(number <= ids.len(), "kept message {number} came before {}", ids.len());
                self.fixture.tally.count(if number == ids.len() {
                    "kept messages delivered"
                } else {
                    "kept messages delivered again"
                });
                ids.extend((number == ids.len()).then_some(id));
                assert_eq!(ids[number], id);
                match fastrand::u16(..1000) {
                    0 => message.fail(),
                    1 => break,
                    _ => message.done(),
                }
            }
            client.close().await;
            self.fixture.pause(0..20).await;
        }
    }

    async fn kill(&self, hub: &mut Daemon) {
        loop {
            self.fixture.pause(5..40).await;
            if !self.fixture.goes_on() {
                return;
            }
            let chosen = fastrand::usize(..1 + hub.others.len() + hub.nats.len());
            if let Some(server) = chosen.checked_sub(1 + hub.others.len()).map(|place| &mut hub.nats[place]) {
                server.kill().await;
                self.fixture.pause(0..10).await;
                server.revive().await;
                self.fixture.tally.count("kills of a NATS server");
                continue;
            }
            let one = if chosen == 0 { &mut *hub } else { &mut hub.others[chosen - 1] };
            assert_eq!(one.process.child.try_wait().unwrap(), None, "{:?}", one.process.log());
            one.process.child.kill().await.unwrap();
            self.fixture.pause(0..5).await;
            one.revive().await;
            self.fixture.tally.count("kills of a hub with mail");
        }
    }
}
