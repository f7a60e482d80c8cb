//! What each release in `tests/fixtures` took and gave, today's code takes and gives too.

use std::path::PathBuf;

use crate::support::*;
use serde_json::Value;

/// The file of this name from every release that has one, which at least one must.
fn fixtures(name: &str) -> Vec<String> {
    let releases =
        std::fs::read_dir(PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")).unwrap();
    let files = releases.map(|release| release.unwrap().path().join(name)).filter(|file| file.exists());
    let texts = Vec::from_iter(files.map(|file| std::fs::read_to_string(file).unwrap()));
    assert!(!texts.is_empty(), "no release has {name}");
    texts
}

fn lines(name: &str) -> Vec<String> {
    fixtures(name).concat().lines().filter(|line| !line.starts_with('#')).map(str::to_owned).collect()
}

/// Whether `new` says all that `old` did. It may have more keys and commands, and other words and nonces.
fn says_as_much(new: &Value, old: &Value) -> bool {
    let Value::Object(old) = old else { return new == old };
    old.iter().all(|(key, old)| match (key.as_str(), new.get(key)) {
        (_, None) => false,
        ("txt" | "rnd", _) => true,
        ("cmd", Some(Value::Array(new))) => old.as_array().unwrap().iter().all(|old| new.contains(old)),
        (_, Some(new)) => says_as_much(new, old),
    })
}

#[tokio::test]
async fn its_frames_get_the_same_answers() {
    for script in [fixtures("core.wire"), fixtures("session.wire")].concat() {
        script::play(&script, async |client, digits| {
            let old = hex(&digits.replace(script::RANDOM, &"00".repeat(32)));
            let old =
                serde_json::to_value(ciborium::from_reader::<ciborium::Value, _>(&old[..]).unwrap()).unwrap();
            let new = client.frame().await;
            assert!(says_as_much(&new, &old), "{new} in place of {old}");
        })
        .await;
    }
}

#[tokio::test]
async fn its_config_is_valid() {
    for config in fixtures("bhub.toml") {
        let (site, nats) = (Site::new(&config), Leaf::self_signed("nats.example.org", |_| {}));
        site.write("nats.pem", nats.cert);
        site.write("nats.key", nats.key);
        site.write("nats.password", "secret");
        assert!(site.bhd(&["--check"]).await.success().ends_with("is valid\n"));
    }
}

#[tokio::test]
async fn a_certificate_that_it_generated_is_still_renewed() {
    for certificate in fixtures("server.pem") {
        let site = Site::new(GENERATED);
        site.write("server.pem", &certificate);
        assert_relays(&mut site.start().await.client().await).await;
        assert_ne!(site.read("server.pem"), certificate);
    }
}

#[tokio::test]
async fn its_commands_have_their_flags_and_variables() {
    let site = Site::new("");
    for line in lines("flags.txt") {
        let (command, names) = line.split_once(':').unwrap();
        let mut words = command.split(' ');
        let mut program = site.command(match words.next() {
            Some("bhd") => env!("CARGO_BIN_EXE_bhd"),
            _ => env!("CARGO_BIN_EXE_bhclient"),
        });
        program.args(words).arg("--help");
        let help = Finished::run(program, "").await.success();
        for name in names.split_whitespace() {
            assert!(help.split([' ', ',', '=', '\n']).any(|word| word == name), "{command} has lost {name}");
        }
    }
}

#[tokio::test]
async fn its_metrics_and_status_fields_are_there() {
    // A NATS server that never answers.
    let nats = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = nats.local_addr().unwrap().port();
    let hub = Daemon::start(&format!(
        "{GENERATED}[metrics]\naddress = '127.0.0.1:0'\n[cluster]\nservers = ['nats://127.0.0.1:{port}']\nhub_number = 1"
    ))
    .await;
    let _client = hub.client().await;
    let status = hub.status().await;
    for pointer in lines("status.txt") {
        assert!(status.pointer(&pointer).is_some(), "the status has lost {pointer}");
    }

    let line = hub.process.logged("metrics are at").await;
    let page = http(line.split('/').nth(2).unwrap(), "GET /metrics HTTP/1.1").await;
    for series in lines("metrics.txt") {
        assert!(page.contains(&format!("\n{series} ")), "the metrics have lost {series}");
    }
}

#[test]
fn its_kinds_of_error_keep_their_names() {
    use bhub::ErrorKind::*;
    let kinds = [
        Setup,
        Unreachable,
        Certificate,
        Tls,
        Denied,
        Timeout,
        Disconnected,
        Protocol,
        Remote,
        Seal,
        Payload,
    ];
    let names = "[Setup, Unreachable, Certificate, Tls, Denied, Timeout, Disconnected, Protocol, Remote, Seal, Payload]";
    assert_eq!(format!("{kinds:?}"), names);
}
