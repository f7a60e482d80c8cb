//! Changing a running hub: all or nothing, and without dropping anyone who is still allowed.

use std::os::unix::fs::symlink;

use crate::support::*;
use bhub::ErrorKind;
use rustix::process::Signal;

#[tokio::test]
async fn a_reload_applies_limits_and_log_level_and_keeps_clients() {
    let hub = Daemon::start(&format!("{GENERATED}[log]\nlevel = \"info\"")).await;
    let mut client = hub.client().await;
    let mut slow = hub.raw().await;
    let slow_id = slow.identify().await;

    let config = format!("{GENERATED}[limits]\nqueue = \"16 KiB\"\nconnections = 2\n[log]\nlevel = \"warn\"");
    assert_eq!(hub.reload(&config).await.success(), "reloaded bhub.toml\n");
    assert_relays(&mut client).await;
    assert!(hub.builder().connect(&hub.address()).await.is_err());
    fill(&client.0, slow_id).await;
    assert!(hub.status().await["clients"][1]["queued_bytes"].as_u64().unwrap() <= 16 << 10);

    drop(slow);
    assert!(!hub.stop().await.iter().any(|line| line.contains("stopping on")));
}

#[tokio::test]
async fn sighup_reloads_too() {
    let hub = Daemon::start(PLAIN).await;
    hub.site.write("bhub.toml", format!("{PLAIN}[limits]\nconnections = 7"));
    hub.process.signal(Signal::HUP);
    hub.process.logged("reloaded bhub.toml").await;
    assert_eq!(hub.status().await["totals"]["connection_limit"], 7);
}

#[tokio::test]
async fn a_bad_reload_fails_with_the_reason_and_changes_nothing() {
    let hub = Daemon::start(GENERATED).await;
    let mut client = hub.client().await;
    let certificate = hub.site.read("server.pem");
    let drastic = "[access]\nanonymous = false\n[limits]\nconnections = 1\n";

    hub.reload(&format!("{GENERATED}{drastic}quue = 1"))
        .await
        .assert_fails(1, "bhub.toml:11: unknown key quue");
    let bad_file = format!("{GENERATED}names = [\"new.test\"]\nclient_ca = \"absent.pem\"\n{drastic}");
    hub.reload(&bad_file).await.assert_fails(1, "the old settings stay: cannot read client_ca");
    std::fs::remove_file(hub.site.path("bhub.toml")).unwrap();
    hub.site.bhd(&["reload"]).await.assert_fails(1, "cannot read config bhub.toml");

    assert_relays(&mut client).await;
    assert_relays(&mut hub.client().await).await;
    assert_eq!(hub.site.read("server.pem"), certificate);
    assert_eq!(hub.status().await["last_reload_failed"], true);
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_is_named() {
    let hub = Daemon::start(PLAIN).await;
    let report = hub.reload(&format!("name = \"other\"\n{}", PLAIN.replace(":0", ":1"))).await.success();
    assert!(report.contains("name has changed") && report.contains("[[listen]] has changed"), "{report}");
    assert_eq!(hub.status().await["name"], "hub");
}

#[tokio::test]
async fn new_trust_drops_exactly_those_whom_it_refuses() {
    let hub = Daemon::start(GENERATED).await;
    let (anonymous, _) = hub.client().await;
    let config = format!("{GENERATED}client_ca = \"ca.pem\"\ncrl = \"revoked.crl\"\n");
    hub.reload(&config).await.success();
    assert_eq!(soon(anonymous.closed()).await.kind(), ErrorKind::Denied);

    let mut addresses = Vec::new();
    for name in ["alice", "bob", "carol", "dave"] {
        let report = hub.site.bhd(&["cert", "issue", name]).await.success();
        addresses.extend(report.split_whitespace().find(|word| word.starts_with("k.")).map(str::to_owned));
    }
    let mut alice = hub.client_as("alice").await.unwrap();
    for name in ["bob", "carol"] {
        let (revoked, _) = hub.client_as(name).await.unwrap();
        hub.site.bhd(&["cert", "revoke", name]).await.success();
        hub.reload(&config).await.success();
        assert_eq!(soon(revoked.closed()).await.kind(), ErrorKind::Denied);
    }
    assert!(hub.client_as("bob").await.unwrap_err().to_string().contains("revoked"));

    let (dave, _) = hub.client_as("dave").await.unwrap();
    hub.reload(&format!("{config}[access]\nallow = [{{ key = \"{}\", name = \"A\" }}]", addresses[0]))
        .await
        .success();
    assert_eq!(soon(dave.closed()).await.kind(), ErrorKind::Denied);
    assert_eq!(hub.client_as("dave").await.unwrap_err().kind(), ErrorKind::Denied);
    assert_relays(&mut alice).await;
    assert_eq!(hub.status().await["clients"][0]["name"], "A");
}

#[tokio::test]
async fn a_renewal_that_swaps_links_is_picked_up_unasked_and_never_served_by_halves() {
    let (old_ca, new_ca) = (Authority::new(), Authority::new());
    let site = Site::with_certificate(&old_ca.issue("localhost"), &old_ca.pem());
    let hub = site.start().await;
    let mut early = hub.client().await;
    let swap = |name: &str, contents: String| {
        site.write(&format!("{name}.2"), contents);
        symlink(format!("{name}.2"), site.path("link")).unwrap();
        std::fs::rename(site.path("link"), site.path(name)).unwrap();
    };

    let renewed = new_ca.issue("localhost");
    swap("server.pem", renewed.cert);
    site.bhd(&["reload"]).await.assert_fails(1, "does not match");
    assert_relays(&mut hub.client().await).await;

    swap("server.key", renewed.key);
    hub.process.logged("loaded the changed certificate files").await;
    hub.builder().ca_pem(new_ca.pem()).connect(&hub.address()).await.unwrap();
    assert_relays(&mut early).await;
}

#[tokio::test]
async fn an_expired_certificate_does_not_replace_a_valid_one() {
    let ca = Authority::new();
    let hub = Site::with_certificate(&ca.issue("localhost"), &ca.pem()).start().await;
    let expired = ca.issue_until("localhost", days_from_now(-2));
    hub.site.write("server.pem", expired.cert);
    hub.site.write("server.key", expired.key);
    hub.site.bhd(&["reload"]).await.assert_fails(1, "expired on");
    assert!(hub.process.logged("the files cannot be used").await.contains("expired on"));
    assert_relays(&mut hub.client().await).await;
}

#[tokio::test]
async fn a_key_that_is_gone_is_made_again_only_by_a_reload() {
    let missing = [&["server.key"][..], &["ca.key", "ca.pem"]].map(async |files| {
        let hub = Daemon::start(GENERATED).await;
        let (site, certificate) = (&hub.site, hub.site.read("server.pem"));
        files.iter().for_each(|file| std::fs::remove_file(site.path(file)).unwrap());
        hub.process.logged(&format!("{} is gone; restore it, or reload", files[0])).await;
        assert!(site.read("server.pem") == certificate && !site.path(files[0]).exists());
        site.bhd(&["reload"]).await.success();
        assert_ne!(site.read("server.pem"), certificate);
        assert_relays(&mut hub.client().await).await;
    });
    futures_util::future::join_all(missing).await;
}

#[tokio::test]
async fn a_generated_certificate_is_renewed_while_the_hub_runs() {
    let hub = Daemon::start(GENERATED).await;
    let key = |name| rcgen::KeyPair::from_pem(&hub.site.read(name)).unwrap();
    let ca = rcgen::Issuer::from_ca_cert_pem(&hub.site.read("ca.pem"), key("ca.key")).unwrap();
    let covers = hub.process.logged("the certificate covers").await;
    let names = covers.split_once("covers ").unwrap().1.split_once(" and lasts").unwrap().0.split(", ");

    // The same certificate, as it will be in ten months.
    let mut aged = rcgen::CertificateParams::new(Vec::from_iter(names.map(str::to_owned))).unwrap();
    aged.distinguished_name.push(rcgen::DnType::OrganizationalUnitName, "generated by bhd");
    (aged.not_before, aged.not_after) = (days_from_now(-300), days_from_now(65));
    hub.site.write("server.pem", aged.signed_by(&key("server.key"), &ca).unwrap().pem());
    hub.process.logged("a third of its life or less was left").await;
    assert_relays(&mut hub.client().await).await;
}
