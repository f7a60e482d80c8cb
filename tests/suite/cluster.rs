//! Clusters in trouble. Each test starts its own NATS servers.

use std::cell::Cell;
use std::collections::BTreeSet;

use crate::support::*;
use bhub::{Client, Inbox, Key, Status};
use futures_util::StreamExt;
use rustix::process::Signal;

/// Numbered messages from one client to another, each to be confirmed.
#[derive(Default)]
struct Flow {
    confirmed: Cell<u64>,
    stop: Cell<bool>,
}

impl Flow {
    /// Fails on a duplicate, on a message out of order, and on one confirmed but not received.
    async fn run(&self, from: &Client, (to, mut inbox): (Client, Inbox)) {
        let (to, mut received, mut confirmed) =
            (from.to(&to.address()).clear().confirm(), BTreeSet::new(), Vec::new());
        let numbers = futures_util::stream::iter((0..).take_while(|_| !self.stop.get()));
        let started = numbers.then(async |number| (number, to.start(numbered(number)).await));
        let sending = started
            .map(|(number, receipt)| async move { receipt.ok()?.await.ok().map(|_| number) })
            .buffered(100)
            .for_each(|number| {
                confirmed.extend(number);
                self.confirmed.set(confirmed.len() as u64);
                tokio::task::yield_now()
            });
        let receiving = async {
            while let Ok(message) = inbox.recv().await {
                let number = number_of(message.payload());
                assert!(received.last() < Some(&number), "{number} came after {:?}", received.last());
                received.insert(number);
            }
        };
        tokio::select! {
            () = sending => {}
            () = receiving => panic!("the recipient has given up"),
        }
        assert_eq!(
            confirmed.iter().find(|number| !received.contains(number)),
            None,
            "confirmed, but not received"
        );
    }

    async fn moves(&self) {
        let before = self.confirmed.get();
        eventually(async || self.confirmed.get() > before + 500).await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn under_load_the_death_of_a_nats_node_of_all_nats_and_of_a_hub_loses_nothing_confirmed() {
    let mut fleet = Fleet::three_on(Nats::cluster().await, "").await;
    let cas = String::from_iter(fleet.hubs.iter().map(|hub| hub.site.read("ca.pem")));
    let mut pairs = Vec::new();
    for (from, to) in [(0, 1), (1, 2), (2, 0), (1, 1)] {
        let connect = async |first: usize| {
            let hubs = [first, (first + 1) % 3].map(|hub| fleet.hubs[hub].address()).join(",");
            Client::builder().ca_pem(cas.clone()).key(&Key::generate()).connect(&hubs).await.unwrap()
        };
        pairs.push((connect(from).await, with_inbox(connect(to).await).await));
    }
    let flows = [(); 4].map(|()| Flow::default());
    let load = futures_util::future::join_all(
        flows.iter().zip(pairs).map(async |(flow, (from, to))| flow.run(&from, to).await),
    );
    let all_move = async || drop(futures_util::future::join_all(flows.iter().map(Flow::moves)).await);

    let trouble = async {
        all_move().await;
        fleet.nats[0].kill().await;
        all_move().await;

        fleet.nats[1].kill().await;
        fleet.nats[2].kill().await;
        fleet.hubs[0].process.logged("its clients count as gone").await;
        flows[3].moves().await;
        for nats in &mut fleet.nats {
            nats.revive().await;
        }
        all_move().await;

        fleet.hubs[2].process.child.kill().await.unwrap();
        all_move().await;
        flows.iter().for_each(|flow| flow.stop.set(true));
    };
    tokio::join!(load, trouble);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn without_nats_a_hub_serves_its_own_says_so_and_heals() {
    let mut fleet = Fleet::three("").await;
    let (mut near, (far, mut inbox)) = (fleet.client().await, fleet.client().await);
    assert!(far.id().get() < 1 << 53);

    // A server that hangs keeps its connections open.
    fleet.nats[0].process().signal(Signal::STOP);
    eventually(async || relay(&near.0, far.id(), "caught").await == Status::CONNECTION_ERROR).await;
    fleet.nats[0].kill().await;
    let hub = &fleet.hubs[0];
    hub.process.logged("the connection to NATS is lost").await;
    eventually(async || hub.status().await["cluster"]["nats_connected"] == false).await;
    assert_relays(&mut near).await;
    eventually(async || near.0.list().await.unwrap().is_empty()).await;
    assert_eq!(relay(&near.0, far.id(), "refused").await, Status::CONNECTION_ERROR);
    assert_eq!(refusal(near.0.send(&Key::generate().id().into(), "").await), Status::CONNECTION_ERROR);

    fleet.nats[0].revive().await;
    eventually(async || relay(&near.0, far.id(), "healed").await == Status::SUCCESS).await;
    eventually(async || text(&mut inbox).await == "healed").await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_hub_that_hangs_holds_up_no_local_message_and_its_clients_leave_lists_and_groups() {
    let fleet = Fleet::three("").await;
    let (mut near, (far, _inbox)) = (fleet.client().await, fleet.client().await);
    far.join("room").await.unwrap();
    let mut watch = near.0.watch("room").await.unwrap();
    assert_eq!(presence(&mut watch).await, ("snapshot", vec![far.id()]));

    let hung = &fleet.hubs[1].process;
    hung.freeze().await;
    let mut pending = near.0.start_relay(&[far.id()], "").await.unwrap();
    tokio::select! {
        receipt = &mut pending => panic!("{receipt:?} came before the local one"),
        () = assert_relays(&mut near) => {}
    }
    assert_eq!(Vec::from_iter(pending.await.unwrap().failures()), [(far.id(), Status::CONNECTION_ERROR)]);
    assert_eq!(presence(&mut watch).await, ("left", vec![far.id()]));
    assert_eq!(near.0.list().await.unwrap(), []);

    hung.signal(Signal::CONT);
    assert_eq!(presence(&mut watch).await, ("joined", vec![far.id()]));
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn the_later_of_two_hubs_with_one_number_or_name_is_refused_unless_the_prefix_differs() {
    let nats = [Nats::start("").await];
    let first = Daemon::start(&format!("name = \"first\"\n{PLAIN}{}", member_of(&nats, 1))).await;
    let mut client = first.client().await;
    for (name, number, saying) in
        [("second", 1, "has hub_number 1 already"), ("first", 2, "has the name first already")]
    {
        let config = format!("name = \"{name}\"\n{PLAIN}{}", member_of(&nats, number));
        Site::new(&config).bhd(&[]).await.assert_fails(1, saying);
        let apart = Daemon::start(&format!("{config}prefix = \"other.cluster\"")).await;
        assert_eq!(apart.client().await.0.list().await.unwrap(), []);
        apart.stop().await;
    }
    assert_relays(&mut client).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn nats_is_reached_with_tls_a_certificate_and_a_password_that_is_never_logged() {
    let (ca, site) = (Authority::new(), Site::new(""));
    let (server, own) = (ca.issue("127.0.0.1"), ca.issue("bhd"));
    site.write("server.pem", server.cert + &server.key);
    site.write("ca.pem", ca.pem());
    site.write(
        "nats.conf",
        "tls { cert_file: server.pem, key_file: server.pem, ca_file: ca.pem, verify: true }\n\
         authorization { user: bhub, password: swordfish }\nmax_payload: 4096",
    );
    let nats = [Nats::start_at(site).await];
    let start = async |number, ca: &Authority, password: &str| {
        let keys = "ca = \"ca.pem\"\ncert = \"own.pem\"\nuser = \"bhub\"\nsecret_file = \"secret\"";
        let site = Site::new(&format!("{PLAIN}{}{keys}", member_of(&nats, number)));
        site.write("ca.pem", ca.pem());
        site.write("own.pem", own.cert.clone() + &own.key);
        site.write("secret", format!("\u{feff}{password}\r\n"));
        site.start().await
    };
    let stranger = Authority::new();
    let (one, two, wrong_password, wrong_ca) = tokio::join!(
        start(1, &ca, "swordfish"),
        start(2, &ca, "swordfish"),
        start(3, &ca, "swordfish2"),
        start(4, &stranger, "swordfish")
    );
    wrong_password.process.logged("authorization violation").await;
    wrong_ca.process.logged("certificate").await;

    eventually(async || one.reachable_hubs().await == 1).await;
    let ((sender, _), (recipient, mut inbox)) = (one.client().await, two.client().await);
    sender.send(&recipient.address(), vec![7; 1 << 20]).await.unwrap();
    assert!(inbox.recv().await.unwrap().payload() == vec![7; 1 << 20]);
    assert!(![one, wrong_password].iter().any(|hub| hub.process.log().concat().contains("swordfish")));
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn bench_crosses_hubs() {
    let fleet = Fleet::three("").await;
    let far = format!("ws://{}", fleet.hubs[1].web_address());
    for mode in ["relay", "group", "sealed", "request"] {
        let args = [
            "bench",
            "--json",
            "--duration",
            "200ms",
            "--recipients",
            "2",
            "--mode",
            mode,
            "--recipients-at",
            &far,
        ];
        fleet.hubs[0].bhclient(&args).await.success();
    }
    fleet.hubs[1].process.logged("client 2").await;
}

#[tokio::test]
async fn a_cluster_section_that_cannot_work_is_named_without_its_secrets() {
    for (keys, saying) in [
        ("hub_number = 1", "needs servers"),
        ("servers = [\"localhost\"]", "needs a hub_number"),
        ("servers = [\"localhost\"]\nhub_number = 9001", "9000"),
        ("servers = [\"nats://me:swordfish@localhost\"]", "not in a URL"),
        ("prefix = \"a.>\"", "a prefix is"),
        ("servers = [\"localhost\"]\nhub_number = 1\nsecret_file = \"absent\"", "absent"),
    ] {
        let checked = Site::new(&format!("{PLAIN}[cluster]\n{keys}")).bhd(&["--check"]).await;
        checked.assert_fails(1, saying);
        assert!(!checked.stderr.contains("swordfish"), "{}", checked.stderr);
    }
}
