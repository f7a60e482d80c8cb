//! Mailboxes under roles, rules and tokens.

use bhub::client::Event;
use bhub::{Key, Status};

use super::*;

#[tokio::test]
async fn a_mailbox_has_its_owners_roles_while_it_is_away_and_stored_mail_outlasts_the_rules() {
    let settings = |rules: &str| format!("[access]\nallow = []\nmailbox = [\"role:door\"]\n{rules}");
    let (hub, key) = (hub(&settings(DOORS)).await, Key::generate());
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
    hub.reload(&config(&settings(&DOORS.replace("operator", "nobody")))).await.success();
    let mut inbox = owner(&hub).await.mailbox().await.unwrap();
    for name in ["ann", "bob"] {
        let message = soon(inbox.recv()).await.unwrap();
        assert_eq!((message.sender_name(), message.sender_roles().next()), (Some(name), Some("operator")));
    }
}

#[tokio::test]
async fn a_receipt_counts_the_missed_members_and_names_them_only_to_one_who_may_watch() {
    let group = "[[access.group]]\nname = \"all\"\njoin = [\"*\"]\nsend = [\"*\"]\nwatch = [\"role:admin\"]";
    let hub = hub(&format!("{DOORS}{group}")).await;
    let members = [hub.keyed(&Key::generate()).await, hub.keyed(&Key::generate()).await];
    for member in &members {
        member.join("all").await.unwrap();
    }
    for (args, may_watch) in [("a", false), ("b --role admin", true)] {
        let sender = bearer(&hub, args).await.to(&address("g.all"));
        let (live, kept) = (sender.send("").await.unwrap(), sender.clone().keep().send("").await.unwrap());
        assert_eq!(
            live.failures()
                .filter(|(id, _)| members.iter().any(|member| member.id() == *id) == may_watch)
                .count(),
            2
        );
        assert_eq!(
            (kept.missed_keys().len(), kept.failures().len()),
            if may_watch { (2, 0) } else { (0, 2) }
        );
        // One that may watch is told that it has no mailbox for the notice.
        let status = refusal(sender.notify("").send("").await);
        assert_eq!(status, if may_watch { Status::NO_SERVICE } else { Status::DENIED });
    }
}

#[tokio::test]
async fn only_what_an_allowed_key_has_sealed_is_taken() {
    let (hub, friend) = (hub("").await, Key::generate());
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
    let hub = hub(&format!("{DOORS}{group}")).await;
    hub.site.write("token", issue(&hub.site, "d --role door --for 6s").await);
    let builder = hub.builder().key(&Key::generate()).token_file(hub.site.path("token"));
    let door = builder.connect(&hub.address()).await.unwrap();
    let (mut events, _inbox) = (door.events(), door.mailbox().await.unwrap());
    door.join("doors").await.unwrap();
    let to = bearer(&hub, "ann --role operator").await.to(&door.address()).keep().clear();
    to.send("").await.unwrap();
    hub.site.write("token", issue(&hub.site, "d").await);
    assert!(matches!(soon(events.recv()).await, Some(Event::Expelled { .. })));
    // Requests about mail are carried out in order, so the store has the new roles once this is answered.
    door.leave_lasting("doors").await.unwrap();
    assert_eq!(refusal(to.send("").await), Status::DENIED);
}

#[tokio::test]
async fn a_spare_mailbox_does_not_keep_a_key_in_a_group_once_it_has_lost_the_role() {
    let hub = hub("[[access.group]]\nname = \"news\"\njoin = [\"role:reader\"]\nsend = [\"*\"]").await;
    let key = Key::generate();
    let connect = async |args| {
        hub.builder().key(&key).token(issue(&hub.site, args).await).connect(&hub.address()).await.unwrap()
    };
    let reader = connect("r --role reader").await;
    drop((reader.mailbox().await.unwrap(), reader.mailbox_at("spare").await.unwrap()));
    reader.join_lasting("news").await.unwrap();
    let demoted = connect("r").await;
    drop(demoted.mailbox().await.unwrap());
    demoted.close().await;
    eventually(async || !hub.admin(&["mailbox", "list"]).await.success().contains("news")).await;
    assert_eq!(refusal(reader.to(&address("g.news")).keep().send("").await), Status::NO_SERVICE);
    assert_eq!(refusal(reader.join_lasting("news").await), Status::DENIED);
    drop(reader.mailbox().await.unwrap());
    reader.join_lasting("news").await.unwrap();
}

#[tokio::test]
async fn bearers_of_one_name_are_told_apart_by_their_issuers_whatever_the_order_of_those() {
    let section = |name| format!("[[access.issuer]]\nkey = \"{name}.pub\"\naudience = \"bhub\"\n");
    let (hub, mut tokens) = (hub("").await, Vec::new());
    for name in ["first", "second"] {
        let issuer = Site::new(PLAIN);
        tokens.push(issue(&issuer, "bob").await);
        let key = rcgen::KeyPair::from_pem(&issuer.read("token.secret")).unwrap().public_key_pem();
        hub.all().for_each(|hub| hub.site.write(&format!("{name}.pub"), &key));
    }
    let (_, to) = away(&hub).await;
    let is_repeat = async |issuer: usize, id| {
        let bearer = hub.builder().token(&tokens[issuer]).connect(&hub.address()).await.unwrap();
        bearer.to(&to).send_with_id([id; 16], "").await.unwrap().is_repeat()
    };
    hub.reload(&config(&(section("first") + &section("second")))).await.success();
    assert!(!is_repeat(0, 1).await && !is_repeat(1, 2).await);
    hub.reload(&config(&section("second"))).await.success();
    assert!(!is_repeat(1, 1).await && is_repeat(1, 2).await);
}
