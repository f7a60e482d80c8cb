//! Keys and passwords work in whatever form they are given, and never appear in a message.

use crate::support::*;
use bhub::Key;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

/// The base64 of a PEM key, which is one line for Ed25519.
fn body(key: &str) -> &str {
    key.lines().nth(1).unwrap()
}

#[tokio::test]
async fn a_key_and_a_ca_can_be_given_as_text_or_through_a_pipe() {
    let (hub, key) = (Daemon::start(GENERATED).await, Key::generate());
    hub.site.write("me.key", key.to_pem());
    for script in [
        r#"BHUB_KEY=$(cat me.key) BHUB_CA=$(cat ca.pem) "$0" id"#,
        r#""$0" --key "$(cat me.key)" --ca "$(cat ca.pem)" id"#,
        r#""$0" --key <(cat me.key) --ca <(cat ca.pem) -s localhost:1,localhost id"#,
    ] {
        let mut command = hub.site.command("bash");
        command.args(["-c", script, env!("CARGO_BIN_EXE_bhclient")]).env("BHUB_PORT", hub.port.to_string());
        assert_eq!(Finished::run(command, "").await.success().trim(), key.id().to_string(), "{script}");
    }
}

#[tokio::test]
async fn no_flag_variable_or_url_has_its_secret_echoed() {
    let (site, key) = (Site::new(""), Key::generate().to_pem());
    let (secret, damaged) = (body(&key), key.replace("BEGIN", "BEGI"));
    let urls = [
        format!("wss://me:{secret}@localhost:1"),
        format!("tls://{secret}@localhost:1"),
        format!("https://localhost:1/?token={secret}"),
    ];
    let mut cases = Vec::from_iter(urls.iter().map(|url| ("--server", "BHUB_SERVER", url.as_str())));
    for (flag, variable) in [("--key", "BHUB_KEY"), ("--ca", "BHUB_CA"), ("--cert", "BHUB_CERT")] {
        cases.extend([secret, &damaged, &key].map(|value| (flag, variable, value)));
    }
    cases.extend([("--port", "BHUB_PORT", &*key), ("--server", "BHUB_SERVER", &*key)]);
    for (flag, variable, value) in cases {
        for args in [&["id"][..], &["--help"], &[flag, value, "id"], &["send", value]] {
            let mut command = site.command(env!("CARGO_BIN_EXE_bhclient"));
            command.env("BHUB_PORT", "1").env(variable, value).args(args);
            let Finished { stdout, stderr, .. } = Finished::run(command, "").await;
            assert!(!(stdout + &stderr).contains(&secret[24..48]), "{variable} with {:?}: {stderr}", args[0]);
        }
    }

    // As an address, this one has an endpoint that is wrong.
    let mut command = site.command(env!("CARGO_BIN_EXE_bhclient"));
    command.args(["send", &format!("{}/{}+", &secret[..23], &secret[24..])]);
    let Finished { stderr, .. } = Finished::run(command, "").await;
    assert!(stderr.contains("looks like a private key") && !stderr.contains(&secret[24..48]), "{stderr}");

    let error = bhub::Client::builder().key_file(&key).connect("localhost:1").await.unwrap_err();
    assert!(!format!("{error:?} {:?}", bhub::Client::builder().key_file(&key)).contains(secret));
    let error = bhub::Client::builder().connect(&urls[0]).await.unwrap_err();
    assert!(!error.to_string().contains(&secret[24..48]), "{error}");
}

#[tokio::test]
async fn a_key_pasted_into_the_config_is_not_echoed() {
    let key = Key::generate().to_pem();
    for config in [
        format!("[tls]\ncert = 'a.pem'\nkey = '''{key}'''\ngenerate = true"),
        format!("[tls]\ncert = '{}'\nkey = 'a.key'", body(&key)),
        format!("[access]\nallow = ['''{key}''']"),
        format!("{PLAIN}[cluster]\nservers = 'nats://me:{}@localhost:1'", body(&key)),
    ] {
        for args in [&[][..], &["--check"]] {
            let finished = Site::new(&config).bhd(args).await;
            assert!(
                finished.code == Some(1) && !finished.stderr.contains(&body(&key)[24..48]),
                "{finished:?}"
            );
        }
    }
}

#[tokio::test]
async fn an_nkey_seed_signs_and_is_never_sent() {
    let pair = nkeys::KeyPair::new_user();
    let (seed, public) = (pair.seed().unwrap(), pair.public_key());
    let nats = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config = format!(
        "{PLAIN}[cluster]\nservers = ['nats://{}']\nhub_number = 1\nsecret_file = 'secret'\n",
        nats.local_addr().unwrap()
    );
    for saved in [
        format!("{seed}\n{public}\n"),
        format!("# the hub\r\n{public}\r\n\"{seed}\"\r\n"),
        format!("-----BEGIN USER NKEY SEED-----\n{seed}\n------END USER NKEY SEED------"),
    ] {
        let site = Site::new(&config);
        site.write("secret", saved);
        let mut hub = Running::start(site.bhd_command(&[]));
        let mut server = BufReader::new(soon(nats.accept()).await.unwrap().0);
        server.write_all(b"INFO {\"nonce\":\"abc\",\"auth_required\":true}\r\n").await.unwrap();
        let login = soon((&mut server).lines().next_line()).await.unwrap().unwrap();
        assert!(login.contains(&format!("\"nkey\":\"{public}\"")) && !login.contains(&seed), "{login}");
        hub.child.kill().await.unwrap();
    }
    for (user, saved) in [("user = 'hub'", &*seed), ("", &seed[..57])] {
        let site = Site::new(&format!("{config}{user}"));
        site.write("secret", saved);
        let finished = site.bhd(&["--check"]).await;
        finished.assert_fails(1, "NKey seed");
        assert!(!finished.stderr.contains(&seed[..50]));
    }
}

#[tokio::test]
async fn a_password_with_spaces_or_quotes_is_not_echoed() {
    for url in [
        "wss://me:open sesame@localhost:1",
        "wss://me:open\"sesame@localhost:1",
        "wss://me:sesame@localhost:1",
    ] {
        let site = Site::new(&format!("[tls]\ncert = 'a.pem'\nkey = '{url}'\ngenerate = true"));
        let mut commands = vec![site.bhd_command(&["--check"]), site.bhd_command(&["--config", url])];
        commands.push(site.bhd_command(&["--help"]));
        for flag in ["--server", "--key", "--ca"] {
            commands.push(site.command(env!("CARGO_BIN_EXE_bhclient")));
            commands.last_mut().unwrap().args([flag, url, "id"]).env("BHUB_PORT", "1");
        }
        for mut command in commands {
            command.env("BHUB_ADMIN_SOCKET", url);
            let Finished { stdout, stderr, .. } = Finished::run(command, "").await;
            assert!(!stdout.contains("sesame") && !stderr.contains("sesame"), "{stdout}{stderr}");
        }
    }
}
