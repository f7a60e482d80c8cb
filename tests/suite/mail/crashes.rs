//! Several senders and owners, while the hub is killed or loses its power.

use std::time::Duration;

use bhub::Key;
use ciborium::cbor;
use futures_util::future::join_all;
use tokio::io::AsyncWriteExt;

use super::*;

const SENDERS: usize = 3;
const OWNERS: usize = 2;

/// What has become of one sender's numbered messages.
#[derive(Default)]
struct Sent {
    /// All before this number have a receipt.
    accepted: u64,
}

/// What one owner has got from each sender: the hub's `seq` for each number.
type Got = [Vec<u64>; SENDERS];

struct Run {
    site: Site,
    senders: [(Key, Sent); SENDERS],
    owners: [(Key, Got); OWNERS],
}

/// The first two senders write to one owner each, and the third to the group of both.
fn address_for(sender: usize, owners: &[(Key, Got)]) -> Address {
    owners.get(sender).map_or(address("g.all"), |(key, _)| key.id().into())
}

/// Sends from the first message that has no receipt, until the hub is gone.
async fn send(client: Client, to: Address, sender: usize, sent: &mut Sent) {
    let (to, mut receipts) = (client.to(&to).clear(), std::collections::VecDeque::new());
    for number in sent.accepted.. {
        let id = u128::from(number).to_be_bytes();
        let payload =
            [&number.to_be_bytes()[..], &[sender as u8], &vec![0; number as usize % 7 * 100]].concat();
        receipts.extend(to.start_with_id(id, payload).await);
        if receipts.len() > 20 {
            let Ok(receipt) = receipts.pop_front().unwrap().await else { return };
            assert!(receipt.is_success());
            sent.accepted += 1;
        } else if client.connection_state() != bhub::client::ConnectionState::Connected {
            return;
        }
    }
}

/// Takes mail until the hub is gone, or until it has that many from each sender. An error says what went wrong.
async fn take(mut raw: Raw, got: &mut Got, wanted: Option<[u64; SENDERS]>) -> Result<(), String> {
    while wanted.is_none_or(|wanted| got.iter().zip(wanted).any(|(got, wanted)| (got.len() as u64) < wanted))
    {
        let frame =
            tokio::time::timeout(Duration::from_secs(5), raw.try_next()).await.map_err(|_| "mail is lost")?;
        let Some(frame) = frame else { break };
        let Ok(payload) = serde_json::from_value::<Vec<u8>>(frame["KI"]["msg"].clone()) else { continue };
        let (seq, number, got) = (
            frame["KI"]["seq"].as_u64().unwrap(),
            number_of(&payload) as usize,
            &mut got[usize::from(payload[8])],
        );
        match got.get(number) {
            Some(&first) if first != seq => return Err(format!("{number} is stored twice")),
            None if number > got.len() => return Err(format!("{number} came before {}", got.len())),
            Some(_) => {}
            None => got.push(seq),
        }
        let _the_hub_may_be_gone = raw
            .stream
            .write_all(&encoded(cbor!({ "bhubver" => 1, "id" => 1, "kd" => { "seq" => [seq] } })))
            .await;
    }
    Ok(())
}

impl Run {
    async fn new() -> Self {
        let site = Site::new(&config(""));
        let run = Self {
            site,
            senders: [(); SENDERS].map(|()| (Key::generate(), Sent::default())),
            owners: [(); OWNERS].map(|()| (Key::generate(), Got::default())),
        };
        let hub = run.site.start().await;
        for (key, _) in &run.owners {
            open(&hub, key).await.0.join_lasting("all").await.unwrap();
        }
        hub.stop().await;
        run
    }

    async fn reader(hub: &Daemon, key: &Key) -> Raw {
        let mut raw = raw(hub, key, cbor!({})).await;
        raw.request("bo", cbor!({})).await;
        raw
    }

    /// Everyone works until the hub is killed. In some rounds an owner is away.
    async fn round(&mut self, mut hub: Daemon, random: &mut fastrand::Rng) -> Result<(), String> {
        let (mut sending, mut taking) = (Vec::new(), Vec::new());
        for (sender, (key, sent)) in self.senders.iter_mut().enumerate() {
            sending.push(send(hub.keyed(key).await, address_for(sender, &self.owners), sender, sent));
        }
        for (key, got) in self.owners.iter_mut().filter(|_| random.u8(..4) > 0) {
            taking.push(take(Self::reader(&hub, key).await, got, None));
        }
        let kill = async {
            tokio::time::sleep(Duration::from_micros(random.u64(..30_000))).await;
            hub.process.child.kill().await.unwrap();
        };
        tokio::join!(join_all(sending), join_all(taking), kill).1.into_iter().collect()
    }

    async fn check_that_all_arrives(mut self) -> Result<(), String> {
        let (hub, accepted) =
            (self.site.start().await, self.senders.each_ref().map(|(_, sent)| sent.accepted));
        assert!(accepted.iter().all(|&count| count > 20), "{accepted:?}");
        for (owner, (key, got)) in self.owners.iter_mut().enumerate() {
            let wanted =
                std::array::from_fn(
                    |sender| if sender == owner || sender >= OWNERS { accepted[sender] } else { 0 },
                );
            take(Self::reader(&hub, key).await, got, Some(wanted)).await?;
        }
        Ok(())
    }
}

#[tokio::test]
async fn two_hundred_kills_lose_nothing_store_nothing_twice_and_keep_the_order() {
    let (mut run, mut random) = (Run::new().await, fastrand::Rng::with_seed(1));
    for _ in 0..200 {
        run.round(run.site.start().await, &mut random).await.unwrap();
    }
    run.check_that_all_arrives().await.unwrap();
}

async fn power_cuts(count: usize, syncs: bool) -> Result<(), String> {
    let (mut run, mut random) = (Run::new().await, fastrand::Rng::with_seed(2));
    if !syncs {
        run.site.set_disk_fault("skipping_sync", true);
    }
    for _ in 0..count {
        run.round(run.site.start_on_test_disk().await, &mut random).await?;
        run.site.cut_power(&mut random);
    }
    run.check_that_all_arrives().await
}

#[tokio::test]
async fn nor_do_power_cuts_that_drop_or_tear_what_was_not_synced() {
    power_cuts(100, true).await.unwrap();
}

#[tokio::test]
async fn the_same_cuts_lose_mail_on_a_disk_that_does_not_sync() {
    power_cuts(30, false).await.unwrap_err();
}
