//! `bhd mailbox import` and `backup` in a cluster.

use std::time::Duration;

use bhub::Key;
use bhub::client::Notice;
use futures_util::future::try_join_all;

use super::*;

fn alone() -> Site {
    Site::new(&format!("{PLAIN}[mailbox]\ndir = \"mail\""))
}

/// Each mailbox as the operator sees it, but for who has it open.
async fn list(hub: &Daemon) -> serde_json::Value {
    let mut list: serde_json::Value =
        serde_json::from_str(&hub.admin(&["mailbox", "list", "--json"]).await.success()).unwrap();
    for mailbox in list.as_array_mut().unwrap() {
        mailbox.as_object_mut().unwrap().retain(|key, _| key != "client" && key != "away_seconds");
    }
    list
}

/// Gives two owners sealed, large and shared mail, and a sender with a mailbox a message that is about to expire.
async fn fill_mailboxes(hub: &Daemon, [one, two, from]: &[Key; 3]) {
    for key in [one, two] {
        open(hub, key).await.0.join_lasting("doors").await.unwrap();
    }
    let (client, _notices) = open(hub, from).await;
    client.to(&one.id().into()).keep().send("sealed").await.unwrap();
    client.to(&address("g.doors")).keep().send("shared").await.unwrap();
    client.to(&one.id().into()).keep().send("x".repeat(900_000)).await.unwrap();
    client.to(&two.id().into()).notify("").send_with_id([1; 16], "told").await.unwrap();
}

async fn check_mailboxes(hub: &Daemon, [one, two, from]: &[Key; 3]) {
    let (owner, mut inbox) = open(hub, one).await;
    assert_eq!(next(&mut inbox, "sealed").await.sealed_by(), Some(from.id()));
    assert_eq!(next(&mut inbox, "shared").await.group(), Some("doors"));
    next(&mut inbox, &"x".repeat(900_000)).await;
    owner.to(&two.id().into()).keep().send("the card came too").await.unwrap();
    assert!(hub.admin(&["mailbox", "purge", &two.id().to_string()]).await.success().contains("3 messages"));
    let notice = next(&mut open(hub, from).await.1, &two.id().to_string()).await;
    assert_eq!(notice.kept().unwrap().notice(), Some(Notice::Purged));
}

#[tokio::test]
async fn one_hubs_mail_moves_to_a_cluster_and_back_again() {
    let (single, keys) = (alone().start().await, [(); 3].map(|()| Key::generate()));
    fill_mailboxes(&single, &keys).await;
    let (file, expected, hub) = (single.site.path("mail/mail.db"), list(&single).await, hub("").await);
    let import = async || hub.others[0].site.bhd(&["mailbox", "import", file.to_str().unwrap()]).await;
    import().await.assert_fails(1, "a hub is using it");
    let (_folder, bytes) = (single.site.clone(), mail_status(&single).await["bytes"].take());
    // Some of its mail is only in the write-ahead log.
    drop(single);
    eventually(async || import().await.stdout.contains("imported 5 messages and 3 mailboxes")).await;
    assert!(
        import()
            .await
            .success()
            .contains("imported 0 messages and 0 mailboxes\n5 messages had been imported before")
    );
    assert_eq!((list(&hub).await, &mail_status(&hub).await["bytes"]), (expected.clone(), &bytes));
    let resent = hub.keyed(&keys[2]).await.to(&keys[1].id().into()).send_with_id([1; 16], "told").await;
    assert!(resent.unwrap().is_repeat());

    assert!(hub.site.bhd(&["mailbox", "backup", "copy.db"]).await.success().contains("with 4 messages"));
    assert!(hub.site.bhd(&["mailbox", "import", "copy.db"]).await.success().contains("imported 0 messages"));
    check_mailboxes(&hub, &keys).await;
    let site = alone();
    std::fs::create_dir(site.path("mail")).unwrap();
    std::fs::copy(hub.site.path("copy.db"), site.path("mail/mail.db")).unwrap();
    let single = site.start().await;
    assert_eq!((list(&single).await, &mail_status(&single).await["bytes"]), (expected, &bytes));
    check_mailboxes(&single, &keys).await;
}

#[tokio::test]
async fn a_backup_brings_back_a_mailbox_that_was_deleted() {
    let (hub, keys) = (hub("").await, [(); 3].map(|()| Key::generate()));
    fill_mailboxes(&hub, &keys).await;
    let expected = list(&hub).await;
    hub.site.bhd(&["mailbox", "backup", "copy.db"]).await.success();
    hub.site.bhd(&["mailbox", "delete", &keys[0].id().to_string()]).await.success();
    assert!(
        hub.site
            .bhd(&["mailbox", "import", "copy.db"])
            .await
            .success()
            .contains("imported 3 messages and 1 mailbox\n")
    );
    assert_eq!(list(&hub).await, expected);

    // The messages have other numbers now, and are in another file.
    hub.site.bhd(&["mailbox", "backup", "later.db"]).await.success();
    hub.site.bhd(&["mailbox", "delete", &keys[0].id().to_string()]).await.success();
    for (args, saying) in [
        (&["copy.db"][..], "imported 0 messages"),
        (&["--again", "copy.db"], "imported 3 messages"),
        (&["later.db"], "5 messages had been in the cluster"),
    ] {
        let said = hub.site.bhd(&[&["mailbox", "import"], args].concat()).await.success();
        assert!(said.contains(saying), "{said}");
    }
    assert_eq!(list(&hub).await, expected);
    check_mailboxes(&hub, &keys).await;
}

#[tokio::test]
async fn an_import_leaves_out_the_members_that_the_rules_forbid() {
    let (nats, keys) =
        ([Nats::start("jetstream { store_dir: store }").await], [(); 2].map(|()| Key::generate()));
    let settings = |join: &str| {
        config(&format!("replicas = 1\n[[access.group]]\nname = 'doors'\njoin = ['{join}']"))
            + &member_of(&nats, 1)
    };
    let hub = Daemon::start(&settings("*")).await;
    for key in &keys {
        open(&hub, key).await.0.join_lasting("doors").await.unwrap();
    }
    let site = hub.site.clone();
    site.bhd(&["mailbox", "backup", "copy.db"]).await.success();
    for key in &keys {
        site.bhd(&["mailbox", "delete", &key.id().to_string()]).await.success();
    }
    hub.stop().await;
    site.write("bhub.toml", settings(&keys[0].id().to_string()));
    site.bhd(&["mailbox", "import", "copy.db"]).await.success();

    // This hub would expel nobody.
    site.write("bhub.toml", settings("*"));
    let list = list(&site.start().await).await;
    let members = list.as_array().unwrap().iter().filter(|mailbox| mailbox["groups"][0] == "doors");
    assert_eq!(Vec::from_iter(members.map(|mailbox| &mailbox["address"])), [&keys[0].id().to_string()]);
}

#[tokio::test]
async fn a_backup_brings_back_what_a_nats_that_was_restored_from_an_old_copy_has_lost() {
    let mut nats = [Nats::start("jetstream { store_dir: store }").await];
    let site = Site::new(&(config("replicas = 1") + &member_of(&nats, 1)));
    let (hub, [store, copy]) = (site.start().await, ["store", "copy"].map(|name| nats[0].site.path(name)));
    let (key, to) = away(&hub).await;
    let send = async |text| hub.client().await.0.to(&to).keep().send(text).await.unwrap();
    nats[0].kill().await;
    assert!(std::process::Command::new("cp").arg("-a").args([&store, &copy]).status().unwrap().success());
    nats[0].revive().await;
    send("lost").await;
    site.bhd(&["mailbox", "backup", "copy.db"]).await.success();
    nats[0].kill().await;
    std::fs::remove_dir_all(&store).and_then(|()| std::fs::rename(&copy, &store)).unwrap();
    nats[0].revive().await;
    hub.process.logged("has lost messages that JetStream had acknowledged").await;
    // It gets the number that the lost one had.
    send("new").await;
    assert!(site.bhd(&["mailbox", "import", "copy.db"]).await.success().contains("imported 1 message "));
    let (_owner, mut inbox) = open(&hub, &key).await;
    assert_eq!([text(&mut inbox).await, text(&mut inbox).await], ["new", "lost"]);
}

#[tokio::test]
async fn an_import_that_is_killed_again_and_again_stores_each_message_once_and_in_order() {
    const COUNT: u64 = 10_000;
    let single = alone().start().await;
    let (key, to) = away(&single).await;
    let (sender, mut receipts) = (single.client().await.0.to(&to).keep().clear(), Vec::new());
    for number in 0..COUNT {
        receipts.push(sender.start(numbered(number)).await.unwrap());
    }
    try_join_all(receipts).await.unwrap();
    single.site.bhd(&["mailbox", "backup", "copy.db"]).await.success();
    // With no window for repeats, only the import's own record of its progress keeps them out.
    let (hub, file) = (hub("repeat_window = 1").await, single.site.path("copy.db"));
    let (args, mut count) = (["mailbox", "import", file.to_str().unwrap()], 0);
    for _ in 0..3 {
        let mut import = Running::start(hub.site.bhd_command(&args));
        let before = count;
        while count == before && count < COUNT {
            tokio::time::sleep(Duration::from_millis(1)).await;
            count = hub.own_status().await["mail"]["messages"].as_u64().unwrap();
        }
        import.child.kill().await.unwrap();
    }
    assert!(hub.site.bhd(&args).await.success().contains("had been imported before"));
    assert_eq!(mail_status(&hub).await["messages"], COUNT);
    let (_owner, mut inbox) = open(&hub, &key).await;
    for number in 0..COUNT {
        assert_eq!(number_of(soon(inbox.recv()).await.unwrap().payload()), number);
    }
}

#[tokio::test]
async fn what_cannot_be_imported_is_named() {
    let (site, hub) = (alone(), hub("total_size = \"64 KiB\"").await);
    let single = site.start().await;
    fill_mailboxes(&single, &[(); 3].map(|()| Key::generate())).await;
    site.bhd(&["mailbox", "backup", "copy.db"]).await.success();
    site.bhd(&["mailbox", "import", "copy.db"]).await.assert_fails(1, "only a cluster");
    hub.site.write("text", "not mail, but long enough for SQLite to look at it".repeat(100));
    hub.site.write("empty", "");
    let copy = site.path("copy.db");
    for (file, saying) in [
        ("gone", "No such file"),
        (".", "it is not a file"),
        ("text", "not a database"),
        ("empty", "not a file of mail"),
        (copy.to_str().unwrap(), "more than total_size"),
    ] {
        hub.site.bhd(&["mailbox", "import", file]).await.assert_fails(1, saying);
    }
}
