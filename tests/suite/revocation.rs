//! A client that was put out stays out, whatever becomes of the files, the listeners and the clock.

use std::fs;

use crate::support::*;
use bhub::{Client, Error, ErrorKind};

const OWN_CA: &str = "client_ca = 'ca.pem'\ncrl = 'revoked.crl'\n";
const METRICS: &str = "[metrics]\naddress = '127.0.0.1:0'\n";

/// A hub with its own CA, which has issued to alice and bob and revoked bob.
async fn with_bob_revoked(more: &str) -> Daemon {
    let hub = Daemon::start(&format!("{GENERATED}{OWN_CA}{more}")).await;
    for command in [["cert", "issue", "alice"], ["cert", "issue", "bob"], ["cert", "revoke", "bob"]] {
        hub.site.bhd(&command).await.success();
    }
    hub.site.bhd(&["reload"]).await.success();
    hub
}

async fn assert_only_alice_gets_in(hub: &Daemon) {
    hub.client_as("alice").await.unwrap();
    assert_eq!(hub.client_as("bob").await.unwrap_err().kind(), ErrorKind::Denied);
}

/// A site that trusts the operator's own CAs for clients.
fn trusting(client_ca: &str, lists: &str, more: &str) -> Site {
    let site = Site::new(&format!("{GENERATED}client_ca = 'clients.pem'\ncrl = 'clients.crl'\n{more}"));
    site.write("clients.pem", client_ca);
    site.write("clients.crl", lists);
    site
}

async fn present(hub: &Daemon, leaf: &Leaf, chain: &str) -> Result<Client, Error> {
    hub.builder().certificate_pem(format!("{}{chain}", leaf.cert), &*leaf.key).connect(&hub.address()).await
}

/// Proves a key on the last listener, which has no TLS.
async fn prove(hub: &Daemon, key: &str) -> Result<Client, Error> {
    let plain = format!("tcp://localhost:{}", hub.addresses.last().unwrap().port());
    Client::builder().timeout(PATIENCE).key_pem(key).connect(&plain).await
}

async fn metrics(hub: &Daemon) -> String {
    let line = hub.process.logged("metrics are at").await;
    http(line.split('/').nth(2).unwrap(), "GET /metrics HTTP/1.1").await
}

#[tokio::test]
async fn a_deleted_list_is_kept_by_a_running_hub_and_made_again_by_the_command_that_the_error_names() {
    let hub = with_bob_revoked("").await;
    let site = hub.site.clone();
    fs::remove_file(site.path("revoked.crl")).unwrap();
    site.bhd(&["reload"]).await.assert_fails(1, "bhd cert crl");
    assert_only_alice_gets_in(&hub).await;
    hub.stop().await;

    for command in [&[][..], &["--check"], &["cert", "revoke", "alice"]] {
        site.bhd(command).await.assert_fails(1, "bhd cert crl");
    }
    site.bhd(&["cert", "crl"]).await.success();
    assert_only_alice_gets_in(&site.start().await).await;
}

#[tokio::test]
async fn a_backup_of_the_ca_alone_gets_no_empty_list() {
    let (old, restored) = (with_bob_revoked("").await.site, Site::new(&format!("{GENERATED}{OWN_CA}")));
    for file in ["ca.pem", "ca.key"] {
        restored.write(file, old.read(file));
    }
    restored.bhd(&[]).await.assert_fails(1, "bhd cert crl");
}

#[tokio::test]
async fn a_first_list_is_made_unless_a_certificate_may_have_been_issued_under_another() {
    for has_record in [true, false] {
        let site = Site::new(&format!("{GENERATED}client_ca = 'ca.pem'\n"));
        site.bhd(&["cert", "issue", "alice"]).await.success();
        site.write("bhub.toml", format!("{GENERATED}{OWN_CA}"));
        if has_record {
            site.start().await.client_as("alice").await.unwrap();
        } else {
            let _release_0_1_0_kept_none = fs::remove_file(site.path("ca.record"));
            site.bhd(&[]).await.assert_fails(1, "bhd cert crl");
        }
    }
}

#[tokio::test]
async fn an_older_list_in_place_of_a_newer_is_refused_while_running_and_at_the_start() {
    let hub = Daemon::start(&format!("{GENERATED}{OWN_CA}")).await;
    let (site, empty) = (hub.site.clone(), hub.site.read("revoked.crl"));
    for command in [["cert", "issue", "alice"], ["cert", "issue", "bob"], ["cert", "revoke", "bob"]] {
        site.bhd(&command).await.success();
    }
    site.bhd(&["reload"]).await.success();
    site.write("revoked.crl", empty);
    site.bhd(&["reload"]).await.assert_fails(1, "older");
    assert_only_alice_gets_in(&hub).await;
    hub.stop().await;
    site.bhd(&[]).await.assert_fails(1, "older");
    site.bhd(&["cert", "crl"]).await.success();
    assert_only_alice_gets_in(&site.start().await).await;
}

#[tokio::test]
async fn the_newest_list_of_each_issuer_counts_wherever_it_stands() {
    let (one, two, end) = (Authority::named("one.test"), Authority::named("two.test"), days_from_now(9));
    let [alice, bob, carol] = [one.issue("alice"), one.issue("bob"), two.issue("carol")];
    let (old, new) = (one.revocation_list(1, &[], end), one.revocation_list(2, &[&bob.cert], end));
    let other = two.revocation_list(1, &[&carol.cert], end);
    for lists in [[&*old, &other, &new], [&*new, &old, &other]] {
        let hub = trusting(&(one.pem() + &two.pem()), &lists.concat(), "").start().await;
        present(&hub, &alice, "").await.unwrap();
        for revoked in [&bob, &carol] {
            assert_eq!(present(&hub, revoked, "").await.unwrap_err().kind(), ErrorKind::Denied);
        }
        hub.site.write("clients.crl", &new);
        hub.site.bhd(&["reload"]).await.assert_fails(1, "two.test");
    }
}

#[tokio::test]
async fn a_part_of_a_split_list_cannot_be_left_out_but_a_whole_list_replaces_them_all() {
    let (ca, end) = (Authority::new(), days_from_now(9));
    let [alice, bob] = [ca.issue("alice"), ca.issue("bob")];
    let first = ca.list_at(Some("http://localhost/1.crl"), 1, &[&bob.cert], end);
    let second = ca.list_at(Some("http://localhost/2.crl"), 2, &[], end);
    let hub = trusting(&ca.pem(), &(first + &second), "").start().await;
    hub.site.write("clients.crl", second);
    hub.site.bhd(&["reload"]).await.assert_fails(1, "lacks a list");
    assert_eq!(present(&hub, &bob, "").await.unwrap_err().kind(), ErrorKind::Denied);
    hub.site.write("clients.crl", ca.revocation_list(3, &[&bob.cert], end));
    hub.site.bhd(&["reload"]).await.success();
    present(&hub, &alice, "").await.unwrap();
}

#[tokio::test]
async fn a_ca_that_has_never_had_a_list_is_named_in_a_warning_and_admits_its_clients() {
    let (one, two) = (Authority::named("one.test"), Authority::named("two.test"));
    let list = one.revocation_list(1, &[], days_from_now(9));
    let hub = trusting(&(one.pem() + &two.pem()), &list, "").start().await;
    assert!(hub.process.logged("has no list from").await.contains("two.test"));
    present(&hub, &two.issue("carol"), "").await.unwrap();
}

#[tokio::test]
async fn an_intermediate_that_its_root_has_revoked_admits_nobody() {
    let (root, end) = (Authority::named("root.test"), days_from_now(9));
    let (middle, kept) = (root.intermediate("middle.test", end), root.intermediate("kept.test", end));
    let lower = middle.intermediate("lower.test", end);
    let all = [&lower, &middle, &kept, &root].map(Authority::pem).concat();
    let hub = trusting(&all, &root.revocation_list(1, &[], end), "").start().await;
    let connected = present(&hub, &middle.issue("bob"), "").await.unwrap();

    hub.site.write("clients.crl", root.revocation_list(2, &[&middle.pem()], end));
    hub.site.bhd(&["reload"]).await.success();
    assert_eq!(soon(connected.closed()).await.kind(), ErrorKind::Denied);
    for (issuer, chain) in [(&middle, ""), (&middle, &*middle.pem()), (&lower, "")] {
        assert_eq!(present(&hub, &issuer.issue("bob"), chain).await.unwrap_err().kind(), ErrorKind::Denied);
    }
    present(&hub, &kept.issue("alice"), "").await.unwrap();
}

#[tokio::test]
async fn an_expired_list_still_counts_with_a_warning_and_a_metric() {
    let (ca, end) = (Authority::new(), days_from_now(-2));
    let bob = ca.issue("bob");
    let site = trusting(&ca.pem(), &ca.revocation_list(1, &[&bob.cert], end), METRICS);
    assert!(site.bhd(&["--check"]).await.success().contains("clients.crl expired on"));
    let hub = site.start().await;
    assert!(hub.process.logged("clients.crl expired on").await.contains("WARN"));
    assert!(metrics(&hub).await.contains(&format!("{{role=\"crl\"}} {}", end.unix_timestamp())));
    present(&hub, &bob, "").await.unwrap_err();
    present(&hub, &ca.issue("alice"), "").await.unwrap();
}

#[tokio::test]
async fn a_list_from_another_ca_is_an_error_and_lets_nobody_in() {
    let (ca, end) = (Authority::new(), days_from_now(9));
    let another_hubs = with_bob_revoked("").await.site.read("revoked.crl");
    for foreign in [Authority::new().revocation_list(1, &[], end), another_hubs] {
        trusting(&ca.pem(), &foreign, "").bhd(&[]).await.assert_fails(1, "signed by no CA in");
    }

    // It could be an intermediate's, which only its clients present.
    let site = trusting(&ca.pem(), &Authority::named("other.test").revocation_list(1, &[], end), "");
    site.bhd(&["--check"]).await.assert_fails(1, "signed by no CA in");
    let hub = site.start().await;
    assert!(hub.process.logged("signed by no CA in").await.contains("ERROR"));
    present(&hub, &ca.issue("bob"), "").await.unwrap_err();
}

#[tokio::test]
async fn the_list_of_an_intermediate_that_only_clients_present_still_counts() {
    let (root, end) = (Authority::named("root.test"), days_from_now(9));
    let middle = root.intermediate("middle.test", end);
    let (alice, bob) = (middle.issue("alice"), middle.issue("bob"));
    let hub = trusting(&root.pem(), &middle.revocation_list(1, &[&bob.cert], end), "").start().await;
    present(&hub, &alice, &middle.pem()).await.unwrap();
    present(&hub, &bob, &middle.pem()).await.unwrap_err();
}

#[tokio::test]
async fn the_clients_of_an_intermediate_whose_list_is_left_out_are_refused() {
    let (root, end) = (Authority::named("root.test"), days_from_now(9));
    let (middle, roots) = (root.intermediate("middle.test", end), root.revocation_list(1, &[], end));
    let bob = middle.issue("bob");
    let hub =
        trusting(&root.pem(), &(middle.revocation_list(1, &[&bob.cert], end) + &roots), "").start().await;
    hub.site.write("clients.crl", roots);
    hub.site.bhd(&["reload"]).await.success();
    present(&hub, &bob, &middle.pem()).await.unwrap_err();
    hub.process.logged("has no list from its certificate's issuer").await;

    let site = hub.site.clone();
    hub.stop().await;
    let hub = site.start().await;
    present(&hub, &bob, &middle.pem()).await.unwrap_err();
    present(&hub, &root.issue("alice"), "").await.unwrap();
}

#[tokio::test]
async fn a_newer_list_from_another_hub_with_the_same_ca_readmits_nobody() {
    let (hub, other) = (with_bob_revoked("").await, Site::new(&format!("{GENERATED}{OWN_CA}")));
    for file in ["ca.pem", "ca.key"] {
        other.write(file, hub.site.read(file));
    }
    for _ in 0..5 {
        other.bhd(&["cert", "crl"]).await.success();
    }
    hub.site.write("revoked.crl", other.read("revoked.crl"));
    hub.site.bhd(&["reload"]).await.success();
    assert_only_alice_gets_in(&hub).await;
}

#[tokio::test]
async fn another_ca_can_lift_a_hold_with_a_newer_list() {
    let (ca, end) = (Authority::new(), days_from_now(9));
    let bob = ca.issue("bob");
    let hub = trusting(&ca.pem(), &ca.revocation_list(1, &[&bob.cert], end), "").start().await;
    present(&hub, &bob, "").await.unwrap_err();
    hub.site.write("clients.crl", ca.revocation_list(2, &[], end));
    hub.site.bhd(&["reload"]).await.success();
    present(&hub, &bob, "").await.unwrap().ping().await.unwrap();
}

#[tokio::test]
async fn two_cas_with_one_name_each_admit_their_own_unrevoked_clients() {
    let (cas, end) = ([Authority::new(), Authority::new()], days_from_now(9));
    let issue = |ca: &Authority, serial: u64| {
        let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        ca.issue_with("client", key, |params| params.serial_number = Some(serial.into()))
    };
    let (good, bad) = ([issue(&cas[0], 1), issue(&cas[1], 2)], [issue(&cas[0], 3), issue(&cas[1], 4)]);
    let lists = [0, 1].map(|ca| cas[ca].revocation_list(1, &[&bad[ca].cert], end));
    let hub = trusting(&(cas[0].pem() + &cas[1].pem()), &lists.concat(), "").start().await;
    for (good, bad) in good.iter().zip(&bad) {
        present(&hub, good, "").await.unwrap();
        assert_eq!(present(&hub, bad, "").await.unwrap_err().kind(), ErrorKind::Denied);
    }
}

#[tokio::test]
async fn the_list_of_a_replaced_ca_is_kept_and_its_revoked_clients_stay_out() {
    let hub = with_bob_revoked("").await;
    let (site, old_ca, old_list) = (hub.site.clone(), hub.site.read("ca.pem"), hub.site.read("revoked.crl"));
    hub.stop().await;
    for file in ["ca.pem", "ca.key", "ca.record"] {
        fs::remove_file(site.path(file)).unwrap();
    }
    site.start().await.stop().await;
    assert_eq!(site.read("revoked.crl.old"), old_list);
    site.write("both.pem", site.read("ca.pem") + &old_ca);
    site.write("bhub.toml", format!("{GENERATED}client_ca = 'both.pem'\ncrl = 'revoked.crl'"));
    assert_only_alice_gets_in(&site.start().await).await;
}

#[tokio::test]
async fn a_ca_from_before_the_record_gets_no_empty_list() {
    let site = Site::new(GENERATED);
    site.start().await.stop().await;
    let key = site.read("ca.key");
    site.write("ca.key", key.split('#').next().unwrap());
    site.write("bhub.toml", format!("{GENERATED}{OWN_CA}"));
    site.bhd(&[]).await.assert_fails(1, "bhd cert crl");
    site.write("ca.key", key);
    site.start().await;
}

#[tokio::test]
async fn a_record_that_is_not_text_stops_the_start() {
    let hub = with_bob_revoked("").await;
    let site = hub.site.clone();
    hub.stop().await;
    site.write("ca.record", b"a\x9f\x01#\xfe\x80\x81");
    site.bhd(&["--check"]).await.assert_fails(1, "ca.record:1");
}

#[tokio::test]
async fn the_key_of_a_revoked_certificate_is_out_on_a_listener_without_tls() {
    let hub = with_bob_revoked(&format!("{PLAIN}[access]\nanonymous = false")).await;
    let site = hub.site.clone();
    assert!(site.bhd(&["--check"]).await.success().contains("admits clients with no certificate"));
    assert_eq!(prove(&hub, &site.read("bob.key")).await.unwrap_err().kind(), ErrorKind::Denied);

    let alice = prove(&hub, &site.read("alice.key")).await.unwrap();
    site.bhd(&["cert", "revoke", "alice"]).await.success();
    fs::remove_file(site.path("alice.pem")).unwrap();
    assert_eq!(soon(alice.closed()).await.kind(), ErrorKind::Denied);
    hub.stop().await;
    assert_eq!(
        prove(&site.start().await, &site.read("alice.key")).await.unwrap_err().kind(),
        ErrorKind::Denied
    );
}

#[tokio::test]
async fn a_key_that_was_seen_with_a_revoked_certificate_gets_in_only_with_a_valid_one() {
    let (ca, end) = (Authority::new(), days_from_now(9));
    let (earlier, later) = (ca.issue("earlier"), ca.issue("later"));
    let hub = trusting(&ca.pem(), &ca.revocation_list(1, &[], end), PLAIN).start().await;
    present(&hub, &earlier, "").await.unwrap().close().await;
    hub.site.write("clients.crl", ca.revocation_list(2, &[&earlier.cert, &later.cert], end));
    hub.site.bhd(&["reload"]).await.success();
    present(&hub, &later, "").await.unwrap_err();
    for leaf in [&earlier, &later] {
        assert_eq!(prove(&hub, &leaf.key).await.unwrap_err().kind(), ErrorKind::Denied);
    }

    let same_key = rcgen::KeyPair::from_pem(&later.key).unwrap();
    let renewed = ca.issue_with("later", same_key, |params| params.serial_number = Some(7.into()));
    present(&hub, &renewed, "").await.unwrap().ping().await.unwrap();
    let site = hub.site.clone();
    hub.stop().await;
    prove(&site.start().await, &later.key).await.unwrap_err();
}

#[tokio::test]
async fn a_forged_certificate_with_a_revoked_serial_number_puts_nobody_out() {
    let ca = Authority::new();
    let forged = Authority::new().issue("victim");
    let hub =
        trusting(&ca.pem(), &ca.revocation_list(1, &[&forged.cert], days_from_now(9)), PLAIN).start().await;
    present(&hub, &forged, "").await.unwrap_err();
    prove(&hub, &forged.key).await.unwrap();
}

#[tokio::test]
async fn revoking_works_after_a_new_ca_is_made() {
    for starts_first in [true, false] {
        let hub = with_bob_revoked("").await;
        let site = hub.site.clone();
        hub.stop().await;
        for file in ["ca.pem", "ca.key", "alice.pem", "alice.key", "bob.pem", "bob.key"] {
            fs::remove_file(site.path(file)).unwrap();
        }
        if starts_first {
            site.start().await.stop().await;
        }
        for command in [["cert", "issue", "alice"], ["cert", "issue", "bob"], ["cert", "revoke", "bob"]] {
            site.bhd(&command).await.success();
        }
        assert_only_alice_gets_in(&site.start().await).await;
    }
}

#[tokio::test]
async fn the_earliest_end_in_the_hubs_own_chain_is_checked_and_exported() {
    let root = Authority::named("root.test");
    let with_intermediate = |end| {
        let middle = root.intermediate("middle.test", end);
        let mut leaf = middle.issue("localhost");
        leaf.cert += &middle.pem();
        let site = Site::with_certificate(&leaf, &root.pem());
        site.write("bhub.toml", site.read("bhub.toml") + METRICS);
        site
    };
    with_intermediate(days_from_now(-1)).bhd(&["--check"]).await.assert_fails(1, "middle.test");
    let end = days_from_now(5);
    let hub = with_intermediate(end).start().await;
    assert!(hub.process.logged("expires in 5 days").await.contains("middle.test"));
    assert!(metrics(&hub).await.contains(&format!("{{role=\"server\"}} {}", end.unix_timestamp())));
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn nothing_is_issued_until_the_clock_is_plausible() {
    let site = Site::new(&format!("{GENERATED}{OWN_CA}"));
    site.write("clock", "@1970-01-02 00:00:00");
    let starting = Running::start(site.bhd_with_a_false_clock(&[]));
    starting.logged("clock").await;
    Finished::run(site.bhd_with_a_false_clock(&["cert", "issue", "a"]), "").await.assert_fails(1, "clock");
    assert!(!site.path("ca.pem").exists());
    site.write("clock", "+0");
    starting.logged("listening on").await;
    drop(starting);

    let good = site.read("server.pem");
    site.write("clock", "@1970-01-02 00:00:00");
    let hub = site.start_with(site.bhd_with_a_false_clock(&[])).await;
    assert_eq!(site.read("server.pem"), good);
    for name in ["alice", "bob"] {
        site.bhd(&["cert", "issue", name]).await.success();
    }
    Finished::run(site.bhd_with_a_false_clock(&["cert", "revoke", "bob"]), "").await.success();
    site.write("clock", "+0");
    site.bhd(&["reload"]).await.success();
    assert_only_alice_gets_in(&hub).await;
}

#[tokio::test]
async fn a_fault_in_another_file_is_shown_and_does_not_hold_up_a_revocation() {
    let damaged = ["server.key", "server.pem", "ca.pem", "ca.record"].map(async |file| {
        let hub = with_bob_revoked(METRICS).await;
        let (alice, site, good) = (hub.client_as("alice").await.unwrap(), &hub.site, hub.site.read(file));
        // The list is made elsewhere, so that the hub sees it only after the fault.
        let elsewhere = Site::new(&format!("{GENERATED}{OWN_CA}"));
        for name in ["ca.pem", "ca.key", "ca.record", "revoked.crl", "alice.pem"] {
            fs::copy(site.path(name), elsewhere.path(name)).unwrap();
        }
        elsewhere.bhd(&["cert", "revoke", "alice"]).await.success();
        site.write(file, b"\xff\0");
        site.write("revoked.crl", elsewhere.read("revoked.crl"));
        assert_eq!(soon(alice.0.closed()).await.kind(), ErrorKind::Denied);

        if file == "ca.record" {
            hub.process.logged("a revoked key may go unnoticed").await;
        } else {
            hub.process.logged("the files cannot be used").await;
            assert!(hub.status().await["file_fault"].as_str().unwrap().contains(file));
            assert!(metrics(&hub).await.contains("bhub_files_unusable 1"));
        }
        site.write(file, good);
        eventually(async || hub.status().await["file_fault"].is_null()).await;
        assert_eq!(hub.client_as("alice").await.unwrap_err().kind(), ErrorKind::Denied);
    });
    futures_util::future::join_all(damaged).await;
}
