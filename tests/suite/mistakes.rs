//! The slips of a first day, each of which must be answered with the way out.

use crate::support::*;

#[tokio::test]
async fn the_wrong_kind_of_port_is_named_at_both_ends() {
    let hub = Daemon::start(&format!("{PLAIN}{WEB}")).await;
    let dial = async |url: String| {
        let mut command = hub.site.command(env!("CARGO_BIN_EXE_bhclient"));
        command.args(["-s", &url, "--ca", "ca.pem", "id"]);
        Finished::run(command, "").await
    };
    hub.site.write("ca.pem", Authority::new().pem());

    dial(format!("ws://{}", hub.address())).await.assert_fails(1, "it does not speak WebSocket there");
    hub.process.logged("this looks like HTTP").await;
    dial(format!("tcp://{}", hub.web_address())).await.assert_fails(1, "give a wss:// or ws:// URL");
    hub.process.logged("this listener speaks WebSocket").await;
    dial(format!("wss://{}", hub.web_address())).await.assert_fails(1, "turn TLS off (ws://)");
}

#[tokio::test]
async fn a_missing_key_is_named_at_both_ends() {
    let hub = Daemon::start(&format!("{GENERATED}[access]\nanonymous = false")).await;
    hub.bhclient(&["id"]).await.assert_fails(1, "prove a key (--key)");
    hub.process.logged("with no proof of the key").await;
    hub.bhclient(&["--cert", "server.pem", "id"])
        .await
        .assert_fails(1, "give the certificate's key too (--cert and --key)");
}

#[tokio::test]
async fn a_message_that_misses_says_whom_and_what_to_change() {
    let hub = Daemon::start(PLAIN).await;
    let (member, _inbox) = hub.client().await;
    assert!(member.join("g.team").await.unwrap_err().to_string().contains("leave out the g."));
    member.join("team").await.unwrap();

    hub.bhclient(&["send", "g.team/x", "hi"]).await.assert_fails(1, "it does not receive at that endpoint");
    hub.bhclient(&["send", "--confirm", "g.team", "hi"]).await.assert_fails(2, "(--any)");
    hub.bhclient(&["request", "g.team/x", "hi"]).await.assert_fails(1, "no reply from g.team/x: NO_SERVICE");
}

#[tokio::test]
async fn a_config_without_its_flag_is_recognised() {
    Site::new("").bhd(&["other.toml"]).await.assert_fails(2, "a config file goes after --config");
}
