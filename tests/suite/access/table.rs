//! Every kind of sender against every way to a recipient, held to what `bhd access explain` says.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bhub::client::Builder;
use bhub::protocol::Encoding;
use bhub::{Address, ErrorKind, Inbox, Key, KeyId, Status};

use super::*;
use crate::support::spot::Spot;

const ENDPOINTS: [&str; 4] = ["", "lock", "status/battery", "firmware"];

const RULES: &str = r#"
[[access.send]]
from = ["role:operator"]
to = ["role:door"]
endpoints = ["", "lock", "status/*"]

[[access.send]]
from = ["installer"]
to = ["k.*"]
endpoints = ["firmware"]

[[access.group]]
name = "doors"
join = ["role:door"]
send = ["role:operator"]
"#;

enum Sender {
    Native(Client),
    Spot(Box<Spot>),
}

struct Recipient {
    client: Client,
    /// As `bhd access explain` is asked about it.
    name: String,
    inboxes: Vec<Inbox>,
    expected: usize,
}

struct World {
    /// It has the CA for clients, and the key for tokens.
    office: Site,
    hubs: Vec<Daemon>,
    turn: usize,
    _nats: Vec<Nats>,
}

fn key_of(pair: &Ed25519KeyPair) -> KeyId {
    use aws_lc_rs::encoding::AsDer;
    KeyId::of_public_key(pair.public_key().as_der().unwrap().as_ref())
}

/// Whether it went through. Any refusal must be `DENIED`.
fn is_accepted<T>(result: Result<T, bhub::Error>) -> bool {
    result.map_err(|error| assert_eq!(error.kind(), ErrorKind::Refused(Status::DENIED), "{error}")).is_ok()
}

impl World {
    async fn connect(&mut self, over_tls: bool, options: impl FnOnce(Builder) -> Builder) -> Client {
        let hub = self.next_hub();
        let url =
            if over_tls { hub.address() } else { format!("ws://localhost:{}", hub.web_address().port()) };
        options(hub.builder()).connect(&url).await.unwrap()
    }

    fn next_hub(&mut self) -> &Daemon {
        self.turn += 1;
        &self.hubs[self.turn % self.hubs.len()]
    }

    async fn with_certificate(&mut self, name: &str) -> Client {
        let [cert, key] = ["pem", "key"].map(|kind| self.office.path(&format!("{name}.{kind}")));
        self.connect(true, |builder| builder.certificate_files(cert, key)).await
    }

    async fn with_token(&mut self, args: &str, key: Option<&Key>) -> Client {
        let token = issue(&self.office, args).await;
        self.connect(true, |builder| key.into_iter().fold(builder.token(token), Builder::key)).await
    }

    async fn explain(&self, from: &str, to: &str) -> bool {
        let answer = self.hubs[0].site.bhd(&["access", "explain", from, to]).await;
        assert_eq!(
            answer.code == Some(0),
            answer.stdout.starts_with("allowed by the [[access."),
            "{}",
            answer.stderr
        );
        assert!(answer.code == Some(0) || answer.stdout.starts_with("denied: "), "{}", answer.stderr);
        answer.code == Some(0)
    }
}

async fn run(nats: Vec<Nats>, count: usize) {
    let office = Site::new(GENERATED);
    let [console, installer, plain, listed_door, web_key, web_door] = [(); 6].map(|()| Key::generate());
    let [spot_operator, spot_plain, spot_door] = [(); 3].map(|()| Ed25519KeyPair::generate().unwrap());
    let mut allow = format!(
        r#"{{ key = "{}", name = "console", roles = ["operator"] }}, {{ key = "{}", name = "installer" }}, "{}", "{}",
        {{ key = "{}", roles = ["door"] }}, {{ key = "{}", roles = ["operator"] }}, {{ key = "{}", roles = ["door"] }},"#,
        console.id(),
        installer.id(),
        plain.id(),
        key_of(&spot_plain),
        listed_door.id(),
        key_of(&spot_operator),
        key_of(&spot_door),
    );
    for args in ["guard --role night --role operator", "sensor --role sensor", "gate --role door"] {
        let report =
            office.bhd(&Vec::from_iter(["cert", "issue"].into_iter().chain(args.split(' ')))).await.success();
        allow += &format!("{:?},", report.split_whitespace().find(|word| word.starts_with("k.")).unwrap());
    }
    issue(&office, "first").await;
    let mut hubs = Vec::new();
    for number in 1..=count {
        let last =
            if nats.is_empty() { "[mailbox]\ndir = \"mail\"".to_owned() } else { member_of(&nats, number) };
        let start = GENERATED.replace("[tls]", "client_cert = \"optional\"\n[tls]");
        let (ca, token_key) = (office.path("ca.pem"), office.path("token.secret"));
        let config = format!(
            "{start}client_ca = {ca:?}\n{WEB}spot = true\n[access]\ntoken_key = {token_key:?}\nallow = [{allow}]\n{RULES}{last}"
        );
        hubs.push(Daemon::start(&config).await);
    }
    for hub in hubs.iter().filter(|_| count > 1) {
        eventually(async || hub.reachable_hubs().await == count - 1).await;
    }
    let mut world = World { office, hubs, turn: 0, _nats: nats };

    let mut recipients = Vec::new();
    for (client, name) in [
        (world.with_certificate("gate").await, "k.*,role:door".to_owned()),
        (world.connect(false, |builder| builder.key(&listed_door)).await, listed_door.id().to_string()),
        (world.with_token("d --role door", Some(&web_door)).await, "k.*,role:door".to_owned()),
        (world.with_token("e --role door", None).await, "role:door".to_owned()),
        (world.with_certificate("sensor").await, "k.*,role:sensor".to_owned()),
        (world.connect(false, |builder| builder).await, "*".to_owned()),
    ] {
        let mut inboxes = Vec::new();
        for endpoint in ENDPOINTS {
            let has_mailbox = count == 1 && client.address().key().is_some();
            inboxes.push(
                if has_mailbox { client.serve_mailbox(endpoint).await } else { client.serve(endpoint).await }
                    .unwrap(),
            );
        }
        assert_eq!(
            is_accepted(client.join("doors").await),
            name.contains("door") || name == listed_door.id().to_string()
        );
        recipients.push(Recipient { client, name, inboxes, expected: 0 });
    }
    let spot_door = Spot::connect_as(world.next_hub(), &spot_door).await;

    let with_key = format!("w --role operator --key {}", web_key.id());
    let senders = [
        (Sender::Native(world.connect(false, |builder| builder.key(&console)).await), "console".to_owned()),
        (
            Sender::Native(
                world.connect(false, |builder| builder.key(&console).encoding(Encoding::Json)).await,
            ),
            "console".into(),
        ),
        (Sender::Native(world.connect(false, |builder| builder.key(&installer)).await), "installer".into()),
        (
            Sender::Native(
                world.connect(false, |builder| builder.key(&plain).encoding(Encoding::Json)).await,
            ),
            plain.id().to_string(),
        ),
        (Sender::Native(world.connect(false, |builder| builder).await), "*".into()),
        (Sender::Native(world.with_certificate("guard").await), "k.*,role:operator".into()),
        (Sender::Native(world.with_token("t --role operator", None).await), "role:operator".into()),
        (Sender::Native(world.with_token(&with_key, Some(&web_key)).await), "k.*,role:operator".into()),
        // A token's name is not a name in the config.
        (Sender::Native(world.with_token("installer --role viewer", None).await), "role:viewer".into()),
        (
            Sender::Spot(Spot::connect_as(world.next_hub(), &spot_operator).await.into()),
            key_of(&spot_operator).to_string(),
        ),
        (
            Sender::Spot(Spot::connect_as(world.next_hub(), &spot_plain).await.into()),
            key_of(&spot_plain).to_string(),
        ),
    ];
    let mut allowed = 0;
    for (mut sender, from) in senders {
        for recipient in &mut recipients {
            let (id, key) = (recipient.client.id(), recipient.client.address().key());
            let long = world.hubs[(id.get() / 1_000_000_000_000).max(1) as usize - 1].address_of(id).await;
            for endpoint in ENDPOINTS {
                let is_allowed = world.explain(&from, &format!("{}/{endpoint}", recipient.name)).await;
                let addresses =
                    [id.to_string(), long.clone()].into_iter().chain(key.map(|key| key.to_string()));
                for to in addresses.map(|to| address(to).at(endpoint).unwrap()) {
                    for (way, result) in sender.try_every_way(&to, count == 1).await {
                        assert_eq!(result, is_allowed, "{way} from {from} to {} at {to}", recipient.name);
                        recipient.expected += usize::from(result);
                        allowed += usize::from(result);
                    }
                }
            }
        }
        match &mut sender {
            Sender::Native(client) => {
                let sent = is_accepted(client.send(&address("g.doors"), "").await);
                assert_eq!(sent, world.explain(&from, "g.doors").await, "{from}");
                recipients[..4].iter_mut().for_each(|recipient| recipient.expected += usize::from(sent));
                // An absent recipient looks like one that is there, unless the sender may reach either.
                for (absent, name) in
                    [(Key::generate().id().to_string(), "k.*"), (format!("{}", client.id().get() + 999), "*")]
                {
                    let status =
                        refusal(client.to(&address(format!("{absent}/firmware"))).clear().send("").await);
                    let is_allowed = world.explain(&from, &format!("{name}/firmware")).await;
                    assert_eq!(status, if is_allowed { Status::INVALID_ID } else { Status::DENIED });
                }
                assert!(
                    !is_accepted(client.send(&address("g.other"), "").await)
                        && !is_accepted(client.list().await)
                );
            }
            Sender::Spot(spot) => {
                let hash = BASE64_URL_SAFE_NO_PAD.decode(&spot_door.address[2..]).unwrap();
                assert_eq!(
                    spot.query("@/idcard_find", &hash).await.0 == 5,
                    world.explain(&from, &spot_door.address).await
                );
            }
        }
    }
    assert!(allowed > 200, "{allowed}");
    for Recipient { inboxes, expected, name, .. } in &mut recipients {
        let mut got = 0;
        eventually(async || {
            got += inboxes
                .iter_mut()
                .map(|inbox| std::iter::from_fn(|| inbox.try_recv()).count())
                .sum::<usize>();
            got >= *expected
        })
        .await;
        assert_eq!(got, *expected, "{name}");
    }
}

impl Sender {
    async fn try_every_way(&mut self, to: &Address, has_mailboxes: bool) -> Vec<(&'static str, bool)> {
        let client = match self {
            Self::Native(client) => client,
            Self::Spot(spot) => {
                // A refusal comes back as an error, and a refused message follows to show that none has.
                spot.send([1; 16], 4, to.as_str(), "", b"").await;
                spot.send([2; 16], 4, "g.closed", "", b"").await;
                let first = spot.recv().await;
                if first.id == [1; 16] {
                    assert_eq!((&first.body[..], spot.recv().await.id), (&b"DENIED"[..], [2; 16]));
                }
                return vec![("Spot", first.id == [2; 16])];
            }
        };
        let mut results = vec![("clear", is_accepted(client.to(to).clear().send("").await))];
        if let Some(id) = to.client().filter(|_| to.endpoint().is_empty()) {
            let status = relay(client, id, "").await;
            assert!([Status::SUCCESS, Status::DENIED].contains(&status));
            results.push(("relay", status == Status::SUCCESS));
        } else if to.key().is_some() {
            results.push(("sealed", is_accepted(client.send(to, "").await)));
        }
        if to.key().is_some() && has_mailboxes {
            results.push(("kept", is_accepted(client.to(to).keep().send("").await)));
            results.push(("kept in the clear", is_accepted(client.to(to).keep().clear().send("").await)));
        }
        results
    }
}

#[tokio::test]
async fn on_one_hub_every_send_gets_the_answer_that_explain_gives() {
    run(Vec::new(), 1).await;
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn on_three_hubs_every_send_gets_the_answer_that_explain_gives() {
    run(vec![Nats::start("").await], 3).await;
}
