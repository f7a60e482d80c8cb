//! The NATS set-ups that operators have: logins, permissions, limits, slow paths and servers that hang.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bhub::{Client, Status};
use nkeys::KeyPair;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// Two hubs that log in with this secret, once they are linked.
async fn linked(nats: &[Nats], secret: Option<&str>) -> [Daemon; 2] {
    let start = async |number| {
        let key = if secret.is_some() { "secret_file = \"secret\"" } else { "" };
        let site = Site::new(&format!("{PLAIN}{}{key}", member_of(nats, number)));
        site.write("secret", secret.unwrap_or_default());
        site.start().await
    };
    until_linked(tokio::join!(start(1), start(2)).into()).await
}

async fn until_linked(hubs: [Daemon; 2]) -> [Daemon; 2] {
    for hub in &hubs {
        eventually(async || hub.reachable_hubs().await == 1).await;
    }
    hubs
}

async fn reload(nats: &Nats, config: &str) {
    let count =
        || nats.process().log().iter().filter(|line| line.contains("Reloaded server configuration")).count();
    let before = count();
    nats.site.write("nats.conf", config);
    nats.process().signal(Signal::HUP);
    eventually(async || count() > before).await;
}

fn assert_never_logged(hubs: &[Daemon], words: &[&str]) {
    for line in hubs.iter().flat_map(|hub| hub.process.log()) {
        assert!(!words.iter().any(|word| line.contains(word)), "{line}");
    }
}

/// Relays from one client to another until `trouble` is over, and checks that each relay succeeds.
async fn assert_relays_during(from: &Client, to: &Client, trouble: impl Future) {
    let relaying = async {
        loop {
            assert_eq!(relay(from, to.id(), "bystander").await, Status::SUCCESS);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::select! {
        _ = trouble => {}
        () = relaying => {}
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_token_and_an_nkey_log_in() {
    let user = KeyPair::new_user();
    let by_nkey = format!("authorization {{ users: [{{ nkey: {} }}] }}", user.public_key());
    for (config, secret) in
        [("authorization { token: swordfish }", "swordfish".to_owned()), (&by_nkey, user.seed().unwrap())]
    {
        let hubs = linked(&[Nats::start(config).await], Some(&format!("{secret}\n"))).await;
        assert_never_logged(&hubs, &[&secret]);
    }
}

/// A NATS JWT in which `issuer` says this of `subject`.
fn jwt(issuer: &KeyPair, subject: &KeyPair, nats: Value) -> String {
    let claims = json!({ "iat": 1, "iss": issuer.public_key(), "sub": subject.public_key(), "name": "test", "nats": nats });
    let header = json!({ "typ": "JWT", "alg": "ed25519-nkey" });
    let signed = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_creds_file_logs_in_however_its_lines_end() {
    let (operator, account, user) = (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_user());
    let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true });
    let config = format!(
        "operator: {:?}\nresolver: MEMORY\nresolver_preload: {{ {}: {:?} }}",
        jwt(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        account.public_key(),
        jwt(&operator, &account, json!({ "type": "account", "version": 2, "limits": limits })),
    );
    let creds = format!(
        "-----BEGIN NATS USER JWT-----\n{}\n------END NATS USER JWT------\n\n\
         -----BEGIN USER NKEY SEED-----\n{}\n------END USER NKEY SEED------",
        jwt(&account, &user, json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 })),
        user.seed().unwrap(),
    );
    let nats = [Nats::start(&config).await];
    for saved in [creds.clone(), format!("\u{feff}{}\r\n\r\n*****\r\n", creds.replace('\n', " \r\n"))] {
        for hub in linked(&nats, Some(&saved)).await {
            assert!(!hub.stop().await.concat().contains(&user.seed().unwrap()));
        }
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_denied_subject_is_named_and_used_again_once_it_is_allowed() {
    let config = |permissions: &str| {
        format!(
            "no_auth_user: hub\nauthorization {{ users: [{{ user: hub, password: x, permissions: {{ {permissions} }} }}] }}"
        )
    };
    for denied in ["subscribe", "publish"] {
        let nats = [Nats::start(&config("subscribe: \">\"")).await];
        let hubs = linked(&nats, None).await;
        let ((near, _), (far, _inbox)) = (hubs[0].client().await, hubs[1].client().await);
        reload(&nats[0], &config(&format!("{denied}: \"other\""))).await;
        hubs[0].process.logged("Permissions Violation").await;
        eventually(async || hubs[0].status().await["cluster"]["nats_connected"] == false).await;
        reload(&nats[0], &config("subscribe: \">\"")).await;
        eventually(async || relay(&near, far.id(), "again").await == Status::SUCCESS).await;
        eventually(async || hubs[0].status().await["cluster"]["nats_connected"] == true).await;
        // It hears announcements again too.
        let _third = Daemon::start(&format!("{PLAIN}{}", member_of(&nats, 3))).await;
        eventually(async || hubs[0].reachable_hubs().await == 2).await;
    }
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn a_large_transfer_on_a_slow_path_costs_bystanders_nothing() {
    let nats = [Nats::start("").await];
    let port = slow_path(([127, 0, 0, 1], nats[0].port).into(), 375_000);
    let slow = format!("{PLAIN}[cluster]\nservers = [\"127.0.0.1:{port}\"]\nhub_number = 1");
    let hubs = until_linked([
        Daemon::start(&slow).await,
        Daemon::start(&format!("{PLAIN}{}", member_of(&nats, 2))).await,
    ])
    .await;
    let (near, far) = (hubs[0].client().await, hubs[1].client().await);
    let ((sender, _), (recipient, mut inbox)) = (hubs[0].client().await, hubs[1].client().await);
    let transfer = async {
        let sender = sender.to(&recipient.address());
        let receipts = futures_util::future::try_join_all((0..4).map(|_| sender.send(vec![7; 1 << 20])));
        let received = async {
            for _ in 0..4 {
                inbox.recv().await.unwrap();
            }
        };
        soon(async { tokio::join!(async { receipts.await.unwrap() }, received) }).await;
    };
    assert_relays_during(&near.0, &far.0, assert_relays_during(&far.0, &near.0, transfer)).await;
    assert_never_logged(&hubs, &["cannot be reached", "is lost", "starts again"]);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn lowering_max_payload_under_load_does_not_break_the_link() {
    let nats = [Nats::start("").await];
    let hubs = linked(&nats, None).await;
    let ((sender, _), (recipient, mut inbox)) = (hubs[0].client().await, hubs[1].client().await);
    for round in 0..6 {
        if round == 3 {
            reload(&nats[0], "max_payload: 4096").await;
        }
        sender.send(&recipient.address(), vec![round; 1 << 20]).await.unwrap();
        assert!(soon(inbox.recv()).await.unwrap().payload() == vec![round; 1 << 20]);
    }
    assert_never_logged(&hubs, &["count as gone", "starts again"]);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn nobody_leaves_a_group_when_a_nats_node_hangs() {
    let nats = Nats::cluster().await;
    let hubs = linked(&nats, None).await;
    let ((near, _), (far, _inbox)) = (hubs[0].client().await, hubs[1].client().await);
    far.join("room").await.unwrap();
    let losses = || hubs[0].process.log().iter().filter(|line| line.contains("NATS is lost")).count();
    // The first hub is on one of these.
    for node in &nats {
        let before = losses();
        node.process().freeze().await;
        eventually(async || relay(&near, far.id(), "through").await == Status::SUCCESS).await;
        node.process().signal(Signal::CONT);
        if losses() > before {
            break;
        }
    }
    assert!(losses() > 0 && near.members("room").await.unwrap().len() == 1);
    assert_never_logged(&hubs, &["count as gone", "starts again"]);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn with_tls_a_hub_moves_to_a_node_that_it_was_only_told_of() {
    let (ca, site) = (Authority::new(), Site::new(""));
    let server = ca.issue("localhost");
    site.write("server.pem", server.cert + &server.key);
    site.write("ca.pem", ca.pem());
    let mut nats =
        Nats::cluster_with(&format!("tls {{ cert_file: {0:?}, key_file: {0:?} }}", site.path("server.pem")))
            .await;
    let configs = [0, 1].map(|node| {
        let section = member_of(&nats[node..=node], node + 1).replace("127.0.0.1", "localhost");
        format!("{PLAIN}{section}ca = {:?}", site.path("ca.pem"))
    });
    // Before 2.12, NATS names within TLS only the nodes that join later.
    nats[1].kill().await;
    let first = Daemon::start(&configs[0]).await;
    first.process.logged("connected to NATS").await;
    nats[1].revive().await;
    let hubs = until_linked([first, Daemon::start(&configs[1]).await]).await;
    let ((near, _), (far, _inbox)) = (hubs[0].client().await, hubs[1].client().await);
    nats[0].kill().await;
    hubs[0].process.logged("NATS is lost").await;
    eventually(async || relay(&near, far.id(), "through").await == Status::SUCCESS).await;
}
