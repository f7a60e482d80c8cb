//! `bhclient cbor`, tracing, and CBOR payloads on a connection.

use crate::support::*;
use bhub::cbor::{ErrorKind, Item};
use tokio::io::AsyncWriteExt;

fn cbor(site: &Site, args: &[&str]) -> tokio::process::Command {
    let mut command = site.command(env!("CARGO_BIN_EXE_bhclient"));
    command.arg("cbor").args(args);
    command
}

#[tokio::test]
async fn every_example_in_the_manual_prints_what_it_shows() {
    let site = Site::new("");
    let blocks = include_str!("../../docs/cbor.md")
        .split("```console")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap());
    let examples = Vec::from_iter(blocks.flat_map(|block| block.split("\n$ ").skip(1)));
    assert!(examples.len() >= 8);
    for (line, shown) in examples.iter().map(|example| example.split_once('\n').unwrap()) {
        let mut shell = site.command("sh");
        shell.args([
            "-c",
            &format!("bhclient() {{ \"$0\" \"$@\"; }}; {line} 2>&1"),
            env!("CARGO_BIN_EXE_bhclient"),
        ]);
        let finished = Finished::run(shell, "").await;
        assert_eq!(
            (finished.stdout.trim_end(), finished.code),
            (shown.trim_end(), Some(shown.starts_with("bhclient:").into()))
        );
    }
}

#[tokio::test]
async fn files_in_any_form_go_round_and_errors_count_from_the_start_of_the_stream() {
    let site = Site::new("");
    let bytes = hex("6161 6162 9f 1801 5fff ff f97e01");
    site.write("binary", &bytes);
    site.write(
        "hex",
        Vec::from_iter(
            "\u{feff}0x61,0x61 # a\r\n61:62\r\n9F18015FFFFFF97E01".encode_utf16().flat_map(u16::to_le_bytes),
        ),
    );
    for args in [&["diag", "binary"][..], &["diag", "--pretty", "--hex", "hex"]] {
        let notation = Finished::run(cbor(&site, args), "").await.success();
        assert_eq!(Finished::run(cbor(&site, &["encode", "-"]), notation).await.bytes, bytes);
    }

    let late = Finished::run(cbor(&site, &["json"]), [vec![1; 100_000], hex("8161ff")].concat()).await;
    late.assert_fails(1, "stdin is invalid at byte 100001: the text is not UTF-8");
    assert_eq!(late.stdout.lines().count(), 100_000);
    Finished::run(cbor(&site, &["diag", "--hex"]), "01\n0g")
        .await
        .assert_fails(1, "line 2, column 2: expected a hex digit");
    Finished::run(cbor(&site, &["encode"]), "[1,\n\x1b[2J")
        .await
        .assert_fails(1, "line 2, column 1: expected an item, and found \\x1b");
    Finished::run(cbor(&site, &["check", "absent"]), "").await.assert_fails(1, "cannot read file absent");
}

#[tokio::test]
async fn an_item_is_printed_as_soon_as_it_has_come() {
    let site = Site::new("");
    for (args, input, line) in [
        (&["diag"][..], &b"\x61a"[..], "\"a\""),
        (&["json", "--hex"], b"f6\n", "null"),
        (&["json", "--hex"], b"62c29b\n", r#""\u009b""#),
        (&["encode", "--hex"], b"\"a\"\n", "6161"),
    ] {
        let mut running = Running::start(cbor(&site, args));
        running.child.stdin.as_mut().unwrap().write_all(input).await.unwrap();
        assert_eq!(running.line().await, line);
    }
}

#[tokio::test]
async fn payloads_are_written_in_notation_and_shown_as_asked() {
    let hub = Daemon::start(PLAIN).await;
    let (mut listener, address) = hub.reachable(&["listen", "--show", "notation"]).await;
    Finished::run(hub.bhclient_command(&["send", "--cbor", &address]), "{1: h'ff'}\n\n[oops\n0x10")
        .await
        .assert_fails(1, "line 3: the notation is malformed");
    hub.bhclient(&["send", &address, "\x1b"]).await.success();
    assert_eq!([listener.line().await, listener.line().await], ["{1: h'ff'}", "16"]);
    listener.logged("is truncated at byte 1: the input ends inside an item; in hex it is 1b").await;

    let (_server, address) = hub.reachable(&["serve", "echo", "--", "cat"]).await;
    for (show, expected) in
        [("hex", "a10141ff\n"), ("json", "{\"1\":\"_w\"}\n"), ("notation", "{1: h'ff'}\n")]
    {
        assert_eq!(
            hub.bhclient(&["request", "--cbor", "--show", show, &format!("{address}/echo"), "{1: h'ff'}"])
                .await
                .success(),
            expected
        );
    }
    let control = ["request", "--cbor", "--show", "json", &format!("{address}/echo"), r#""\u009b""#];
    assert_eq!(hub.bhclient(&control).await.success(), "\"\\u009b\"\n");
}

#[tokio::test]
async fn trace_shows_both_directions_and_raw_sends_any_frame_in_either_encoding() {
    let hub = Daemon::start(GENERATED).await;
    for (encoding, space) in [("cbor", " "), ("json", "")] {
        let traced = hub.bhclient(&["list", "--trace", "--encoding", encoding]).await;
        for frame in [
            "> {\"bhubver\": 1, \"id\": 1, \"lr\": {}}\n",
            "< {\"bhubver\": 1, \"id\": 1, \"LR\": {\"o\": []}}\n",
        ] {
            assert!(
                traced.stderr.contains(&format!("{}{}", &frame[..2], frame[2..].replace(' ', space))),
                "{traced:?}"
            );
        }

        let script = "raw {\"bhubver\": 1, \"id\": 99, \"rr\": {\"dst\": [0x63], \"msg\": 'hi'}}\nraw [\nraw {\"bhubver\": 2}\n";
        let finished = Finished::run(hub.bhclient_command(&["--encoding", encoding]), script).await;
        finished.assert_fails(1, "the notation is truncated");
        let lines = Vec::from_iter(finished.stdout.lines().map(|line| line.replace(' ', "")));
        assert!(lines.len() == 2 && lines[1].contains("unknown_version"), "{finished:?}");
        assert_eq!(
            lines[0],
            r#"<{"bhubver":1,"id":99,"RR":{"sta":0,"csm":{99:1}}}"#
                .replace("99:", if space.is_empty() { "\"99\":" } else { "99:" })
        );
    }
}

#[tokio::test]
async fn serde_values_travel_as_payloads() {
    let hub = Embedded::new(|_| {});
    let (client, mut inbox) = hub.client().await;
    client.send(&client.address(), Item::encode(&("attic", 21.5)).unwrap()).await.unwrap();
    let message = inbox.recv().await.unwrap();
    assert_eq!(message.decode::<(String, f64)>().unwrap(), ("attic".to_owned(), 21.5));
    assert_eq!(message.decode::<u8>().unwrap_err().kind(), ErrorKind::Mismatch);
}
