//! Two hubs whose link is carried by hand, so that a test decides what has crossed it and when.

use std::time::Duration;

use ciborium::{Value, cbor};
use futures_util::FutureExt;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use crate::hub::{Access, Connectivity, Hub, Limits, LinkEnd, Peer};
use crate::protocol::KeyId;
use crate::testing::{frame, frames};

struct Pair {
    hubs: [Hub; 2],
    ends: [LinkEnd; 2],
}

struct Client {
    stream: DuplexStream,
    id: String,
}

/// Lets every task run until all of them wait.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

impl Pair {
    /// Neither hub has had the other's client list yet.
    fn new() -> Self {
        let mut limits = Limits::default();
        (limits.bytes_per_second, limits.total_queue) = (0, 1 << 30);
        let hubs = [1, 2].map(|number| {
            Hub::numbered(&format!("hub{number}"), Some(number), limits.clone(), Access::default())
        });
        let ends = [(0, 2), (1, 1)].map(|(own, other)| {
            let remote = hubs[own].remote().unwrap();
            remote.set_connectivity(Connectivity::Connected);
            LinkEnd::open(remote.clone(), other, format!("hub{other}"), remote.expect_hub())
        });
        Self { hubs, ends }
    }

    /// Carries up to `most` bytes from one hub to the other.
    async fn carry(&mut self, from: usize, most: usize) {
        let mut bytes = Vec::new();
        self.ends[from].read(most, &mut bytes);
        self.ends[1 - from].write(&bytes).unwrap();
        settle().await;
    }

    async fn carry_all(&mut self) {
        for from in [0, 1, 0, 1, 0, 1] {
            self.carry(from, usize::MAX).await;
        }
    }

    /// A client that serves the empty endpoint.
    async fn client(&mut self, hub: usize) -> Client {
        let (stream, far) = tokio::io::duplex(64 << 20);
        let connection = self.hubs[hub].serve(far, Peer::default());
        let mut client = Client { stream, id: connection.id().to_string() };
        tokio::spawn(connection);
        for (key, body) in [("hi", cbor!({})), ("op", cbor!({ "req" => true }))] {
            client.say(key, body).await;
            self.carry_all().await;
        }
        assert_eq!(client.heard().len(), 2);
        client
    }

    /// Fills the link from the first hub until it refuses a sender that has nothing else under way.
    async fn fill(&mut self, recipient: &Client) -> Vec<Client> {
        let mut senders = Vec::new();
        for _ in 0..34 {
            senders.push(self.client(0).await);
        }
        for sender in &mut senders {
            sender.send(&recipient.id, 4, 0, 1 << 20).await;
        }
        assert_eq!(senders.last_mut().unwrap().statuses(), [2]);
        senders
    }
}

impl Client {
    async fn say(&mut self, key: &str, body: Result<Value, ciborium::value::Error>) {
        self.stream.write_all(&frame(1, key, body)).await.unwrap();
        settle().await;
    }

    async fn send(&mut self, to: &str, flags: u8, ttl: u32, len: usize) {
        let (id, payload) = (Value::Bytes(vec![1; 16]), Value::Bytes(vec![0; len]));
        self.say("ms", cbor!({ "dst" => to, "mid" => id, "flg" => flags, "ttl" => ttl, "msg" => payload }))
            .await;
    }

    fn heard(&mut self) -> Vec<serde_json::Value> {
        let mut bytes = Vec::with_capacity(1 << 20);
        self.stream.read_buf(&mut bytes).now_or_never();
        frames(&bytes)
    }

    /// The status of each receipt that has come.
    fn statuses(&mut self) -> Vec<u64> {
        self.heard().iter().filter_map(|frame| frame["MS"]["sta"].as_u64()).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_has_one_change_under_way_at_a_time() {
    let mut pair = Pair::new();
    let mut client = pair.client(0).await;
    for number in 0..50 {
        client.say("jn", cbor!({ "grp" => format!("group{number}") })).await;
    }
    let waiting = pair.ends[0].read(0, &mut Vec::new());
    assert!(client.heard().is_empty() && (1..300).contains(&waiting), "{waiting} bytes wait");
    pair.carry(0, usize::MAX).await;
    pair.carry(1, usize::MAX).await;
    assert!((1..300).contains(&pair.ends[0].read(0, &mut Vec::new())));
}

#[tokio::test(start_paused = true)]
async fn a_confirmation_finds_room_on_a_full_link() {
    let mut pair = Pair::new();
    let (mut near, mut far) = (pair.client(0).await, pair.client(1).await);
    far.send(&near.id, 4 | 16, 60_000, 1).await;
    pair.carry_all().await;
    let _senders = pair.fill(&far).await;
    near.send(&far.id, 4 | 1, 0, 0).await;
    pair.carry(0, 4096).await;
    assert!(far.heard().iter().any(|frame| frame["MI"]["flg"] == 5));
}

#[tokio::test(start_paused = true)]
async fn a_flood_neither_shuts_a_quiet_sender_out_of_a_link_nor_goes_ahead_of_it() {
    let mut pair = Pair::new();
    let (mut quiet, mut far, mut flooders) = (pair.client(0).await, pair.client(1).await, Vec::new());
    for _ in 0..3 {
        flooders.push(pair.client(0).await);
    }
    for flooder in &mut flooders {
        for _ in 0..6 {
            flooder.send(&far.id, 4, 0, 1 << 20).await;
        }
        assert!(flooder.statuses().contains(&2));
    }
    quiet.send(&far.id, 4, 0, 1).await;
    pair.carry(0, 4096).await;
    pair.carry(1, usize::MAX).await;
    assert_eq!((quiet.statuses(), far.heard().len()), (vec![0], 1));
}

#[tokio::test(start_paused = true)]
async fn a_hub_says_that_nobody_has_a_key_only_once_it_has_every_client_list() {
    let mut pair = Pair::new();
    let (stream, far) = tokio::io::duplex(4096);
    tokio::spawn(pair.hubs[0].serve(far, Peer::default()));
    let (mut client, key) = (Client { stream, id: String::new() }, KeyId::of_public_key(b"").to_string());
    client.say("hi", cbor!({})).await;
    client.send(&key, 4, 0, 1).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(client.statuses(), [3]);
    pair.carry_all().await;
    client.send(&key, 4, 0, 1).await;
    assert_eq!(client.statuses(), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_response_that_crosses_after_its_request_has_expired_is_refused() {
    let mut pair = Pair::new();
    let (mut asker, mut worker) = (pair.client(0).await, pair.client(1).await);
    asker.send(&worker.id, 4 | 8, 1000, 1).await;
    pair.carry_all().await;
    worker.send(&asker.id, 4 | 1, 0, 1).await;
    tokio::time::sleep(Duration::from_secs(2)).await;
    pair.carry_all().await;
    assert_eq!((worker.statuses(), asker.heard().len()), (vec![8], 1));
}

#[tokio::test(start_paused = true)]
async fn a_response_whose_fate_is_unknown_cannot_be_given_again() {
    let mut pair = Pair::new();
    let (mut asker, mut worker) = (pair.client(0).await, pair.client(1).await);
    asker.send(&worker.id, 4 | 8, 60_000, 1).await;
    pair.carry_all().await;
    worker.send(&asker.id, 4 | 1, 0, 1).await;
    pair.ends[1].set_reachable(false);
    settle().await;
    pair.ends[1].set_reachable(true);
    worker.send(&asker.id, 4 | 1, 0, 1).await;
    assert_eq!(worker.statuses(), [3, 8]);
    pair.carry_all().await;
    assert_eq!(asker.heard().iter().filter(|frame| frame["MI"]["flg"] == 5).count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_hub_that_starts_again_gives_out_other_numbers() {
    assert_ne!(Pair::new().client(0).await.id, Pair::new().client(0).await.id);
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_leaves_does_not_overtake_its_own_messages() {
    let mut pair = Pair::new();
    let (mut near, mut far) = (pair.client(0).await, pair.client(1).await);
    near.send(&far.id, 4, 0, 1).await;
    near.stream.shutdown().await.unwrap();
    settle().await;
    pair.carry_all().await;
    assert_eq!((near.statuses(), far.heard().len()), (vec![0], 1));
}

#[tokio::test(start_paused = true)]
async fn a_hub_of_the_first_release_is_sent_no_colon_in_an_endpoint() {
    let mut pair = Pair::new();
    // Such a hub does not send the first record.
    let mut length = Vec::new();
    pair.ends[1].read(4, &mut length);
    pair.ends[1].read(length[3].into(), &mut Vec::new());
    let (mut near, far) = (pair.client(0).await, pair.client(1).await);
    near.send(&format!("{}/api:json", far.id), 4, 0, 1).await;
    assert_eq!(near.heard()[0]["MS"]["sta"], json!(9));
}
