//! Generated certificates, operators' own, and every way in which they fail.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;
use base64::prelude::{BASE64_STANDARD, Engine};
use bhub::ErrorKind;
use rcgen::KeyPair;

fn pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", BASE64_STANDARD.encode(der))
}

/// The PKCS#1 or SEC1 key inside a PKCS#8 one: the third element of its sequence.
fn traditional(key: &KeyPair) -> Vec<u8> {
    let der = key.serialize_der();
    let (_, sequence) = x509_parser::der_parser::parse_der(&der).unwrap();
    sequence.as_sequence().unwrap()[2].as_slice().unwrap().to_vec()
}

async fn distrust(site: &Site, host: &str) -> String {
    let hub = site.start().await;
    let error = hub.builder().connect(&format!("{host}:{}", hub.port)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Certificate, "{error}");
    error.to_string()
}

#[tokio::test]
async fn the_first_start_makes_private_keys_and_a_restart_keeps_everything() {
    let site = Site::new(GENERATED);
    site.start().await.stop().await;
    let files = ["ca.key", "server.key", "ca.pem", "server.pem"];
    let modes = files.map(|name| fs::metadata(site.path(name)).unwrap().permissions().mode() & 0o777);
    assert_eq!(modes, [0o600, 0o600, 0o644, 0o644]);

    for key in ["ca.key", "server.key"] {
        assert_eq!(KeyPair::from_pem(&site.read(key)).unwrap().algorithm(), &rcgen::PKCS_ECDSA_P256_SHA256);
    }

    let first = files.map(|name| site.read(name));
    assert_relays(&mut site.start().await.client().await).await;
    assert_eq!(files.map(|name| site.read(name)), first);
}

#[tokio::test]
async fn a_new_name_reissues_the_certificate_under_the_same_ca() {
    let site = Site::new(GENERATED);
    site.start().await.stop().await;
    let ca = site.read("ca.pem");
    site.write("bhub.toml", format!("{GENERATED}names = [\"Hub.Example.org\", \"192.0.2.7\"]"));
    let hub = site.start().await;
    assert!(hub.process.logged("the certificate covers").await.contains("192.0.2.7, ::1, "));
    hub.process.logged("hub.example.org").await;
    assert_relays(&mut hub.client().await).await;
    assert_eq!(site.read("ca.pem"), ca);
}

#[tokio::test]
async fn a_lost_file_is_made_again_and_clients_keep_their_ca() {
    let site = Site::new(GENERATED);
    site.start().await.stop().await;
    let ca = site.read("ca.pem");
    for lost in ["server.pem", "server.key", "ca.pem"] {
        fs::remove_file(site.path(lost)).unwrap();
        let hub = site.start().await;
        hub.builder().ca_pem(&*ca).connect(&hub.address()).await.unwrap();
    }
}

#[tokio::test]
async fn generate_never_overwrites_what_it_did_not_make() {
    let ca = Authority::new();
    let leaf = ca.issue_until("localhost", days_from_now(1));
    let site = Site::with_certificate(&leaf, &ca.pem());
    site.write("bhub.toml", GENERATED);
    let hub = site.start().await;
    hub.process.logged("was not made by bhd").await;
    assert_relays(&mut hub.client().await).await;
    hub.stop().await;
    assert_eq!(
        [site.read("server.pem"), site.read("server.key"), site.read("ca.pem")],
        [leaf.cert, leaf.key, ca.pem()]
    );

    site.write("server.pem", "my notes");
    site.bhd(&[]).await.assert_fails(1, "holds no certificate");
    assert_eq!(site.read("server.pem"), "my notes");
    fs::remove_file(site.path("server.pem")).unwrap();
    site.bhd(&[]).await.assert_fails(1, "ca.pem is there without ca.key");
}

#[tokio::test]
async fn hubs_that_start_together_in_one_folder_agree_on_one_ca() {
    let site = Site::new(GENERATED);
    let (one, two, three) = tokio::join!(site.start(), site.start(), site.start());
    for hub in [one, two, three] {
        assert_relays(&mut hub.client().await).await;
    }
}

#[tokio::test]
async fn keys_load_in_every_usual_form() {
    let ca = Authority::new();
    for (algorithm, label) in [
        (&rcgen::PKCS_RSA_SHA256, Some("RSA PRIVATE KEY")),
        (&rcgen::PKCS_ECDSA_P256_SHA256, Some("EC PRIVATE KEY")),
        (&rcgen::PKCS_ECDSA_P384_SHA384, None),
        (&rcgen::PKCS_ED25519, None),
    ] {
        let key = KeyPair::generate_for(algorithm).unwrap();
        let text = label.map_or(key.serialize_pem(), |label| pem(label, &traditional(&key)));
        let leaf = Leaf { key: text, ..ca.issue_with("localhost", key, |_| {}) };
        assert_relays(&mut Site::with_certificate(&leaf, &ca.pem()).start().await.client().await).await;
    }
}

#[tokio::test]
async fn pem_files_load_however_they_were_joined_and_saved() {
    let ca = Authority::new();
    let leaf = ca.issue("localhost");
    let joined = format!("Bag Attributes\n{}{}{}", ca.pem().trim_end(), leaf.key, leaf.cert);
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', " \r\n  "));
    let utf16 = |text: &str| Vec::from_iter(windows(text).encode_utf16().flat_map(u16::to_le_bytes));
    for (both, trusted) in
        [(windows(&joined).into_bytes(), utf16(&ca.pem())), (utf16(&joined), windows(&ca.pem()).into())]
    {
        let site = Site::new(
            "[[listen]]\naddress = \"localhost:0\"\n[tls]\ncert = \"both.pem\"\nkey = \"both.pem\"",
        );
        site.write("both.pem", both);
        site.write("ca.pem", trusted);
        assert_relays(&mut site.start().await.client().await).await;
    }
}

#[tokio::test]
async fn a_file_that_cannot_serve_is_named_for_what_it_is() {
    let ca = Authority::new();
    let leaf = ca.issue("localhost");
    let der = KeyPair::generate().unwrap().serialize_der();
    for (file, contents, saying) in [
        (
            "server.key",
            pem("ENCRYPTED PRIVATE KEY", &der).into_bytes(),
            "key server.key: the key is encrypted",
        ),
        ("server.key", der.clone(), "key server.key: it is DER, not PEM"),
        ("server.pem", der, "certificate server.pem: it is DER, not PEM"),
        ("server.key", ca.issue("other").key.into(), "it does not match certificate server.pem"),
        ("server.key", leaf.cert.clone().into(), "it holds a certificate, and no private key"),
        ("server.pem", leaf.cert[..200].into(), "damaged or cut short"),
        ("server.pem", Vec::new(), "it is empty"),
    ] {
        let site = Site::with_certificate(&leaf, "");
        site.write(file, contents);
        site.bhd(&["--check"]).await.assert_fails(1, saying);
        site.bhd(&[]).await.assert_fails(1, saying);
    }
}

#[tokio::test]
async fn an_unreadable_key_gives_the_path_the_user_and_the_fix() {
    let site = Site::with_certificate(&Authority::new().issue("localhost"), "");
    let set_mode =
        |name, mode| fs::set_permissions(site.path(name), fs::Permissions::from_mode(mode)).unwrap();
    set_mode("server.key", 0);
    let mut command = site.bhd_command(&[]);
    // Root reads anything, so it runs a copy of the program as nobody.
    if rustix::process::geteuid().is_root() {
        let mut copy = site.command("cp");
        copy.args([env!("CARGO_BIN_EXE_bhd"), "bhd"]);
        Finished::run(copy, "").await.success();
        for name in ["", "bhd", "bhub.toml", "server.pem"] {
            set_mode(name, 0o755);
        }
        command = site.command("./bhd");
        command.args(["--config", "bhub.toml"]).uid(65534).gid(65534);
    }
    let finished = Finished::run(command, "").await;
    finished.assert_fails(1, "cannot read key server.key: permission denied for user ");
    finished.assert_fails(1, "readable by group ");
}

#[tokio::test]
async fn the_wrong_ca_and_the_wrong_name_are_explained() {
    let ca = Authority::new();
    let stranger = Site::with_certificate(&ca.issue("localhost"), &Authority::new().pem());
    assert!(distrust(&stranger, "localhost").await.contains("was not signed by CA "));
    let elsewhere = Site::with_certificate(&ca.issue("hub.example.org"), &ca.pem());
    assert!(
        distrust(&elsewhere, "127.0.0.1").await.contains("does not cover 127.0.0.1, only hub.example.org;")
    );
}

#[tokio::test]
async fn expiry_is_a_warning_first_and_then_both_sides_give_the_date() {
    let ca = Authority::new();
    let hub = Site::with_certificate(&ca.issue_until("localhost", days_from_now(5)), &ca.pem()).start().await;
    assert!(hub.process.logged("expires in 5 days").await.contains("WARN"));

    let end = days_from_now(-2);
    let (site, saying) = (
        Site::with_certificate(&ca.issue_until("localhost", end), &ca.pem()),
        format!("expired on {}", end.date()),
    );
    assert!(distrust(&site, "localhost").await.contains(&saying));
    assert!(site.start().await.process.logged(&saying).await.contains("ERROR"));
    site.bhd(&["--check"]).await.assert_fails(1, &saying);
}

#[tokio::test]
async fn a_self_signed_certificate_works_as_an_exact_pin_with_name_and_dates_checked() {
    let pinned = |leaf: Leaf| Site::with_certificate(&leaf, &leaf.cert);
    let with_names = Leaf::self_signed("localhost", |_| {});
    let subject_only = Leaf::self_signed("localhost", |params| params.subject_alt_names.clear());
    for leaf in [&with_names, &subject_only] {
        let site = pinned(leaf.clone());
        assert_relays(&mut site.start().await.client().await).await;
        assert!(distrust(&site, "127.0.0.1").await.contains("only localhost"));
    }
    let expired = Leaf::self_signed("localhost", |params| params.not_after = days_from_now(-1));
    assert!(distrust(&pinned(expired), "localhost").await.contains("expired on"));
    let early = Leaf::self_signed("localhost", |params| params.not_before = days_from_now(1));
    assert!(distrust(&pinned(early), "localhost").await.contains("not valid until"));
    let lookalike = Site::with_certificate(&with_names, &subject_only.cert);
    assert!(
        distrust(&lookalike, "localhost")
            .await
            .contains("self-signed or marked as a CA, and is not the one trusted")
    );
}

#[tokio::test]
async fn client_ca_admits_only_the_certificates_that_it_signed() {
    let hub = Daemon::start(&format!("{GENERATED}client_ca = \"ca.pem\"")).await;
    hub.site.bhd(&["cert", "issue", "alice"]).await.success();
    assert_eq!(fs::metadata(hub.site.path("alice.key")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_relays(&mut hub.client_as("alice").await.unwrap()).await;
    hub.process.logged("(alice) from").await;
    hub.bhclient(&["id", "--cert", "alice.pem", "--key", "alice.key"]).await.success();

    hub.bhclient(&["id"]).await.assert_fails(1, "the hub requires a client certificate");
    let mallory = Authority::new().issue("mallory");
    let error =
        hub.builder().certificate_pem(mallory.cert, mallory.key).connect(&hub.address()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Denied, "{error}");

    hub.site.bhd(&["cert", "issue", "alice"]).await.assert_fails(1, "alice.pem exists");
    hub.site.bhd(&["cert", "issue", "ca"]).await.assert_fails(1, "the hub's own files");
    hub.site.bhd(&["cert", "issue", "../up"]).await.assert_fails(2, "letters");
}

#[tokio::test]
async fn a_first_start_can_ask_for_certificates_and_keep_a_revocation_list() {
    let site = Site::new(&format!("{GENERATED}client_ca = 'ca.pem'\ncrl = 'revoked.crl'"));
    site.bhd(&["--check"]).await.success();
    let hub = site.start().await;
    assert!(!site.bhd(&["cert", "issue", "alice"]).await.success().contains("is new"));
    assert_relays(&mut hub.client_as("alice").await.unwrap()).await;
}

/// Runs `bhd`, which cannot write a file of over 512 bytes. That is enough for a key, and not for a certificate.
fn with_little_room(site: &Site, bhd: &tokio::process::Command) -> tokio::process::Command {
    let (mut command, bhd) = (site.command("sh"), bhd.as_std());
    command
        .args(["-c", "trap '' XFSZ; ulimit -f 1; exec \"$@\"", "sh"])
        .arg(bhd.get_program())
        .args(bhd.get_args());
    command.envs(bhd.get_envs().filter_map(|(name, value)| Some((name, value?))));
    command
}

#[tokio::test]
async fn a_start_or_a_command_that_cannot_write_all_its_files_leaves_none() {
    let site = Site::new(&format!("{GENERATED}client_ca = 'ca.pem'\ncrl = 'revoked.crl'"));
    let fails = async |args| {
        Finished::run(with_little_room(&site, &site.bhd_command(args)), "")
            .await
            .assert_fails(1, "cannot write")
    };
    fails(&[]).await;
    let hub = site.start().await;
    fails(&["cert", "issue", "alice"]).await;
    site.bhd(&["cert", "issue", "alice"]).await.success();
    assert_relays(&mut hub.client_as("alice").await.unwrap()).await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_renewal_that_cannot_be_written_does_not_stop_the_start() {
    let site = Site::new(GENERATED);
    site.start().await.stop().await;
    site.write("clock", "+265d");
    let hub = site.start_with(with_little_room(&site, &site.bhd_with_a_false_clock(&[]))).await;
    hub.process.logged("the old one stays in use").await;
    assert_relays(&mut hub.client().await).await;
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn an_acme_order_that_fails_while_the_clock_is_ahead_is_tried_again_once_it_is_right() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let acme =
        format!("[acme]\nnames = ['hub.test']\naccept_terms = true\ndirectory = 'https://{closed}/dir'");
    let site = Site::new(&format!("{GENERATED}[access]\nanonymous = false\n{acme}"));
    site.write("clock", "+100d");
    let hub = site.start_with(site.bhd_with_a_false_clock(&[])).await;
    hub.process.logged("cannot get a certificate").await;
    hub.site.write("clock", "+0");
    let tomorrow = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 86_400;
    eventually(async || hub.status().await["acme"]["next_order_at"].as_u64().unwrap() < tomorrow).await;
}

#[tokio::test]
async fn issuing_a_certificate_says_so_if_it_makes_a_ca() {
    assert!(Site::new(GENERATED).bhd(&["cert", "issue", "alice"]).await.success().contains("That CA is new"));
}

#[tokio::test]
async fn a_client_ca_that_could_sign_nothing_is_refused() {
    let site = Site::new(&format!("{GENERATED}client_ca = 'server.pem'"));
    site.bhd(&["--check"]).await.assert_fails(1, "client_ca server.pem: it holds no CA");
}
