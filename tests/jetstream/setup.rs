//! What the hubs make in JetStream, and what they say of a NATS that cannot keep mail.

use bhub::Key;
use serde_json::json;

use super::*;

const JETSTREAM: &str = "jetstream { store_dir: store }\n";

fn site(nats: &[Nats], more: &str) -> Site {
    Site::new(&(config(more) + &member_of(nats, 1)))
}

#[tokio::test]
async fn a_nats_that_cannot_keep_mail_is_named_at_the_start_with_the_fix() {
    let denying = |kind: &str, subject: &str| {
        let user = format!(
            "{{ user: hub, password: secret, permissions: {{ {kind}: {{ deny: [{subject:?}] }} }} }}"
        );
        format!("{JETSTREAM}no_auth_user: hub\nauthorization {{ users: [{user}] }}")
    };
    let allow = "let this hub's user publish and subscribe on bhub.>, and publish on $JS.API.>";
    for (nats, saying) in [
        (String::new(), "JetStream is off in NATS; start nats-server with -js"),
        (
            format!(
                "{JETSTREAM}no_auth_user: hub\naccounts {{ A: {{ users: [{{ user: hub, password: secret }}] }} }}"
            ),
            "off for this hub's NATS account",
        ),
        (format!("{JETSTREAM}max_payload: 4KB"), "mailboxes need 64KB or more"),
        ("jetstream { store_dir: store, max_file_store: 1MB }".into(), "give JetStream more room"),
        (denying("publish", "$JS.API.>"), allow),
        (denying("publish", "$JS.API.STREAM.PURGE.*"), "STREAM.PURGE.bhub_mail"),
        (denying("publish", "$JS.API.CONSUMER.MSG.>"), "CONSUMER.MSG.NEXT"),
        (denying("publish", "bhub.mail.log.body"), "bhub.mail.log.body"),
        (denying("subscribe", "bhub.mail.>"), allow),
    ] {
        let nats = [Nats::start(&nats).await];
        site(&nats, "replicas = 1").bhd(&[]).await.assert_fails(1, saying);
    }
    site(&[Nats::start(JETSTREAM).await], "")
        .bhd(&[])
        .await
        .assert_fails(1, "run three NATS servers, or set replicas = 1");
    let old = Site::new("");
    old.write("nats.conf", JETSTREAM);
    let old = [Nats::start_program("/usr/sbin/nats-server", old).await];
    site(&old, "replicas = 1").bhd(&[]).await.assert_fails(1, "mailboxes need 2.11 or later");
}

#[tokio::test]
async fn a_config_that_mixes_the_two_stores_is_refused() {
    let cluster = "[cluster]\nservers = [\"localhost:1\"]\nhub_number = 1";
    for (mailbox, cluster, saying) in [
        ("jetstream = true", "", "needs a [cluster] section"),
        ("dir = \"mail\"", cluster, "put jetstream = true in place of dir"),
        ("dir = \"mail\"\njetstream = true", cluster, "both dir and jetstream"),
        ("dir = \"mail\"\nreplicas = 1", "", "needs jetstream = true"),
    ] {
        Site::new(&format!("{PLAIN}[mailbox]\n{mailbox}\n{cluster}"))
            .bhd(&["--check"])
            .await
            .assert_fails(1, saying);
    }
}

#[tokio::test]
async fn a_stream_that_is_not_the_clusters_is_left_as_it_is() {
    for (name, subject) in
        [(STREAM, "orders"), ("bhub_mail_index", "orders"), ("everything", "bhub.mail.log.>")]
    {
        let nats = [Nats::start(JETSTREAM).await];
        let jetstream = JetStream::connect(&nats).await;
        jetstream
            .call(&format!("STREAM.CREATE.{name}"), json!({ "name": name, "subjects": [subject] }))
            .await;
        jetstream.0.request(subject.replace('>', "own"), "theirs".into()).await.unwrap();
        let before = jetstream.info(name).await;
        site(&nats, "replicas = 1").bhd(&[]).await.assert_fails(1, "set another prefix in [cluster]");
        let after = jetstream.info(name).await;
        assert_eq!([&before["config"], &before["state"]], [&after["config"], &after["state"]]);

        let hub = Daemon::start(&format!(
            "{}{}prefix = \"other.one\"",
            config("replicas = 1"),
            member_of(&nats, 1)
        ))
        .await;
        hub.process.logged("the JetStream stream other_one_mail").await;
    }
}

#[tokio::test]
async fn a_hub_that_starts_checks_its_permissions_without_disturbing_the_streams() {
    let hub = hub("").await;
    let jetstream = JetStream::connect(&hub.nats).await;
    let (key, to) = away(&hub).await;
    hub.client().await.0.to(&to).keep().send("waiting").await.unwrap();
    let late = Daemon::start(&(config("") + &member_of(&hub.nats, 4))).await;
    next(&mut open(&late, &key).await.1, "waiting").await;
    assert_eq!(jetstream.info(STREAM).await["state"]["first_seq"], 1);
    for nats in &hub.nats {
        let log = nats.process().log().join("\n");
        assert!(!log.contains("Resetting stream cluster state"), "{log}");
    }
}

#[tokio::test]
async fn subjects_hold_nothing_from_clients_and_the_disks_no_clear_payload() {
    let (hub, key) = (hub("").await, Key::generate());
    let jetstream = JetStream::connect(&hub.nats).await;
    let mut seen = jetstream.0.subscribe(">").await.unwrap();
    let owner = hub.keyed(&key).await;
    let mut inbox = owner.mailbox_at("chosen").await.unwrap();
    owner.join_lasting("chosen").await.unwrap();
    let client = hub.client().await.0;
    client.to(&address(format!("{}/chosen", key.id()))).keep().send("attack at dawn").await.unwrap();
    client.to(&address("g.chosen/chosen")).keep().send("in the clear").await.unwrap();
    next(&mut inbox, "attack at dawn").await;
    next(&mut inbox, "in the clear").await;
    jetstream.0.publish("end", "".into()).await.unwrap();
    let mut traffic = Vec::new();
    while let Some(message) =
        futures_util::StreamExt::next(&mut seen).await.filter(|message| &*message.subject != "end")
    {
        assert!(!message.subject.contains("chosen") && !message.subject.contains(&key.id().to_string()[2..]));
        traffic.extend(message.payload);
    }
    let has = |text: &str| memchr::memmem::find(&traffic, text.as_bytes()).is_some();
    assert!(has("in the clear") && !has("attack at dawn"));
    for stream in [STREAM, "bhub_mail_index"] {
        assert_eq!(jetstream.info(stream).await["config"]["num_replicas"], 3);
    }
}

#[tokio::test]
async fn streams_that_are_deleted_under_a_hub_are_not_replaced_until_one_starts() {
    let nats = [Nats::start(JETSTREAM).await];
    let (hub, jetstream, key) =
        (site(&nats, "replicas = 1").start().await, JetStream::connect(&nats).await, Key::generate());
    let (_owner, mut inbox) = open(&hub, &key).await;
    jetstream.call("STREAM.DELETE.bhub_mail_index", json!(null)).await;
    let other = Site::new(&(config("replicas = 1") + &member_of(&nats, 2)));
    other.bhd(&[]).await.assert_fails(1, "the stream bhub_mail_index is gone");
    jetstream.call("STREAM.DELETE.bhub_mail", json!(null)).await;
    hub.process.logged("JetStream has no stream bhub_mail").await;

    let other = other.start().await;
    // This mailbox gets the number that the first had.
    let (_, to) = away(&other).await;
    other.client().await.0.to(&to).keep().clear().send("not for the first").await.unwrap();
    hub.process.logged("has been replaced").await;
    assert_eq!(refusal(soon(inbox.recv()).await), bhub::Status::NO_SERVICE);
    hub.process.logged("JetStream takes mail again").await;
    assert_eq!(hub.status().await["mail"]["messages"], 1);
}

#[tokio::test]
async fn the_limits_of_the_hub_that_was_last_reloaded_hold_and_the_stream_grows_with_them() {
    let hub = hub("mailboxes = 1024\ntotal_size = \"1 MiB\"").await;
    let (jetstream, other) = (JetStream::connect(&hub.nats).await, &hub.others[0]);
    assert_eq!(jetstream.info(STREAM).await["config"]["max_bytes"], 403 << 20);
    other.reload(&config("mailboxes = 1024\ntotal_size = \"8 MiB\"")).await.success();
    hub.process.logged("hub 2 has other limits in [mailbox]").await;
    assert_eq!(mail_status(&hub).await["limit_bytes"], 8 << 20);
    other.process.logged("raised max_bytes").await;
    assert_eq!(jetstream.info(STREAM).await["config"]["max_bytes"], 417 << 20);
}
