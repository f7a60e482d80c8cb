//! What the rules do beyond saying yes or no.

use bhub::client::Event;
use bhub::{ErrorKind, Key, Status};

use super::*;

#[tokio::test]
async fn a_response_needs_no_rule_and_the_recipient_learns_who_asked() {
    let hub = Daemon::start(&format!("{PLAIN}{DOORS}")).await;
    let (operator, door) =
        (bearer(&hub, "Zoë --role operator --role night").await, bearer(&hub, "d --role door").await);
    let (mut requests, _inbox) = (door.serve("lock").await.unwrap(), operator.inbox().await.unwrap());
    let answering = async {
        let request = soon(requests.recv()).await.unwrap();
        assert_eq!(
            (request.sender_name(), Vec::from_iter(request.sender_roles())),
            (Some("Zoë"), vec!["night", "operator"])
        );
        request.reply("done").await.unwrap();
    };
    let to = door.address().at("lock").unwrap();
    assert_eq!(tokio::join!(operator.request(&to, ""), answering).0.unwrap(), b"done");
    for _ in 0..50 {
        assert_eq!(refusal(door.send(&operator.address(), "").await), Status::DENIED);
    }
    assert_eq!(hub.status().await["totals"]["refusals"]["DENIED"], 50);
    let answer = hub
        .site
        .bhd(&["access", "explain", &operator.id().to_string(), &format!("{}/lock", door.id())])
        .await;
    assert!(answer.success().starts_with("allowed by the [[access.send]] at bhub.toml:4\n"));
    let denials = Vec::from_iter(hub.stop().await.into_iter().filter(|line| line.contains("may not send")));
    assert!(
        denials.len() == 1 && denials[0].contains("(d)") && denials[0].contains("the roles door"),
        "{denials:?}"
    );
}

#[tokio::test]
async fn a_reload_refuses_the_messages_that_wait_and_drops_a_denied_key() {
    let (key, limits) = (Key::generate(), "[limits]\nqueue = \"16 KiB\"\n");
    let config = |role: &str, more: &str| {
        format!(
            "{PLAIN}{limits}[access]\nallow = [{{ key = \"{}\", name = \"op\", roles = [\"{role}\"] }}]\n{more}\n{DOORS}",
            key.id()
        )
    };
    let hub = Daemon::start(&config("operator", "")).await;
    let token = issue(&hub.site, "d --role door").await;
    let door = hub.builder().token(&token).inbox_limit(1).connect(&hub.address()).await.unwrap();
    let (operator, _inbox) = (hub.keyed(&key).await, door.inbox().await.unwrap());
    let to = operator.to(&door.address());
    while to.send(numbered(0)).await.is_ok() {}
    let waiting = to.wait_for_room(PATIENCE).start(numbered(0)).await.unwrap();
    operator.ping().await.unwrap();
    hub.reload(&config("retired", "")).await.success();
    assert_eq!(refusal(soon(waiting).await), Status::DENIED);

    hub.reload(&config("operator", "deny = [\"op\"]")).await.success();
    assert_eq!(soon(operator.closed()).await.kind(), ErrorKind::Denied);
    let error = hub.builder().key(&key).token(token).connect(&hub.address()).await.unwrap_err();
    assert!(error.to_string().contains("is denied on this hub"), "{error}");
    let answer = hub.site.bhd(&["access", "explain", "op", "role:door"]).await;
    assert!(answer.stdout.starts_with("denied: op is in deny at bhub.toml:8"), "{}", answer.stdout);
}

#[tokio::test]
async fn a_mailbox_has_its_owners_roles_while_it_is_away_and_stored_mail_outlasts_the_rules() {
    let config = |rules: &str| {
        format!("{PLAIN}[mailbox]\ndir = \"mail\"\n[access]\nallow = []\nmailbox = [\"role:door\"]\n{rules}")
    };
    let (hub, key) = (Daemon::start(&config(DOORS)).await, Key::generate());
    let token = issue(&hub.site, "d --role door").await;
    let owner =
        async |hub: &Daemon| hub.builder().key(&key).token(&token).connect(&hub.address()).await.unwrap();
    owner(&hub).await.mailbox().await.unwrap();
    let hub = hub.crash_and_restart().await;
    let to = address(key.id());
    // Bearers with no key are told apart by their names.
    for (name, is_repeat) in [("ann", false), ("bob", false), ("ann", true)] {
        let operator = bearer(&hub, &format!("{name} --role operator")).await;
        assert_eq!(operator.to(&to).send_with_id([1; 16], name).await.unwrap().is_repeat(), is_repeat);
        assert_eq!(refusal(operator.to(&to.at("other").unwrap()).keep().send("").await), Status::NO_SERVICE);
    }
    let stranger = bearer(&hub, "eve").await;
    for to in [to.clone(), to.at("other").unwrap(), address(Key::generate().id())] {
        for sender in [stranger.to(&to).keep(), stranger.to(&to).keep().clear()] {
            assert_eq!(refusal(sender.send("").await), Status::DENIED);
        }
    }
    hub.reload(&config(&DOORS.replace("operator", "nobody"))).await.success();
    let mut inbox = owner(&hub).await.mailbox().await.unwrap();
    for name in ["ann", "bob"] {
        let message = soon(inbox.recv()).await.unwrap();
        assert_eq!((message.sender_name(), message.sender_roles().next()), (Some(name), Some("operator")));
    }
}

#[tokio::test]
async fn a_receipt_counts_the_missed_members_and_names_them_only_to_one_who_may_watch() {
    let group = "[[access.group]]\nname = \"all\"\njoin = [\"*\"]\nsend = [\"*\"]\nwatch = [\"role:admin\"]";
    let hub = Daemon::start(&format!("{PLAIN}[mailbox]\ndir = \"mail\"\n{DOORS}{group}")).await;
    let members = [hub.keyed(&Key::generate()).await, hub.keyed(&Key::generate()).await];
    for member in &members {
        member.join("all").await.unwrap();
    }
    for (args, may_watch) in [("a", false), ("b --role admin", true)] {
        let sender = bearer(&hub, args).await.to(&address("g.all"));
        let (live, kept) = (sender.send("").await.unwrap(), sender.keep().send("").await.unwrap());
        assert_eq!(live.failures().filter(|(id, _)| (id.get() < 100) == may_watch).count(), 2);
        assert_eq!(
            (kept.missed_keys().len(), kept.failures().len()),
            if may_watch { (2, 0) } else { (0, 2) }
        );
    }
}

#[tokio::test]
async fn a_spot_client_may_look_up_the_card_of_one_that_awaits_its_response() {
    use aws_lc_rs::encoding::AsDer;
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    let pair = Ed25519KeyPair::generate().unwrap();
    let key = bhub::KeyId::of_public_key(pair.public_key().as_der().unwrap().as_ref());
    let fleet = Fleet::one(&format!("[[access.send]]\nfrom = [\"{key}\"]\nto = [\"*\"]")).await;
    let (mut caller, mut callee) =
        (spot::Spot::connect_as(fleet.hub(), &pair).await, spot::Spot::connect(fleet.hub()).await);
    let hash = BASE64_URL_SAFE_NO_PAD.decode(&caller.address[2..]).unwrap();
    assert_eq!(callee.query("@/idcard_find", &hash).await.0, 7);
    caller.send([1; 16], 0, &callee.address, "", b"").await;
    callee.recv().await;
    assert_eq!(callee.query("@/idcard_find", &hash).await.0, 5);
}

#[tokio::test]
#[ignore = "needs nats-server"]
async fn what_a_hub_without_the_rules_lets_through_is_checked_on_arrival() {
    let (nats, key) = ([Nats::start("").await], Key::generate());
    let group = "[[access.group]]\nname = \"doors\"\njoin = [\"*\"]\nsend = [\"role:operator\"]";
    let allow = format!("[access]\nallow = [{{ key = \"{}\", roles = [\"operator\"] }}]\n", key.id());
    let strict = Daemon::start(&format!("{PLAIN}{allow}{DOORS}{group}{}", member_of(&nats, 1))).await;
    let open = Daemon::start(&format!("{PLAIN}{}", member_of(&nats, 2))).await;
    for hub in [&strict, &open] {
        eventually(async || hub.reachable_hubs().await == 1).await;
    }
    let (door, mut inbox) = with_inbox(bearer(&strict, "d --role door").await).await;
    door.join("doors").await.unwrap();
    let (far, near) = (open.keyed(&key).await, strict.keyed(&key).await);
    assert_eq!(relay(&far, door.id(), "relayed").await, Status::DENIED);
    assert_eq!(refusal(far.send(&door.address(), "sent").await), Status::DENIED);
    assert_eq!(far.send(&address("g.doors"), "to all").await.unwrap().reached(), 0);
    let explained =
        strict.site.bhd(&["access", "explain", &far.id().to_string(), &door.id().to_string()]).await;
    assert!(explained.stdout.starts_with("denied"), "{}", explained.stdout);
    near.send(&door.address(), "allowed").await.unwrap();
    assert_eq!(text(&mut inbox).await, "allowed");
}

#[tokio::test]
async fn only_what_an_allowed_key_has_sealed_is_taken() {
    let (hub, friend) = (Daemon::start(&format!("{PLAIN}[mailbox]\ndir = \"mail\"")).await, Key::generate());
    let owner =
        hub.builder().key(&Key::generate()).only_from([friend.id()]).connect(&hub.address()).await.unwrap();
    let (mut events, mut inbox, to) = (owner.events(), owner.mailbox().await.unwrap(), owner.address());
    let (stranger, friend) = (hub.keyed(&Key::generate()).await.to(&to), hub.keyed(&friend).await.to(&to));
    for sender in [stranger.clone(), stranger.keep(), friend.clone().clear(), friend.clone().keep().clear()] {
        sender.send("no").await.unwrap();
        assert!(matches!(soon(events.recv()).await, Some(Event::Rejected { .. })));
    }
    for sender in [friend.clone(), friend.keep()] {
        sender.send("yes").await.unwrap();
        assert_eq!(text(&mut inbox).await, "yes");
    }
}

#[tokio::test]
async fn a_new_token_changes_the_roles_of_an_open_mailbox() {
    let group = "[[access.group]]\nname = \"doors\"\njoin = [\"role:door\"]";
    let hub = Daemon::start(&format!("{PLAIN}[mailbox]\ndir = \"mail\"\n{DOORS}{group}")).await;
    hub.site.write("token", issue(&hub.site, "d --role door --for 6s").await);
    let builder = hub.builder().key(&Key::generate()).token_file(hub.site.path("token"));
    let door = builder.connect(&hub.address()).await.unwrap();
    let (mut events, _inbox) = (door.events(), door.mailbox().await.unwrap());
    door.join("doors").await.unwrap();
    let to = bearer(&hub, "ann --role operator").await.to(&door.address()).keep().clear();
    to.send("").await.unwrap();
    hub.site.write("token", issue(&hub.site, "d").await);
    assert!(matches!(soon(events.recv()).await, Some(Event::Expelled { .. })));
    assert_eq!(refusal(to.send("").await), Status::DENIED);
}

#[tokio::test]
async fn explain_looks_at_every_connection_of_a_key() {
    let (hub, key) = (Daemon::start(&format!("{PLAIN}{DOORS}")).await, Key::generate());
    let door = hub.builder().key(&key).token(issue(&hub.site, "d --role door").await);
    let _both = (door.connect(&hub.address()).await.unwrap(), hub.keyed(&key).await);
    let address = key.id().to_string();
    hub.site.bhd(&["access", "explain", "role:operator", &address]).await.success();
    hub.site
        .bhd(&["access", "explain", &format!("{address},{address}"), "*"])
        .await
        .assert_fails(1, "two keys");
}
