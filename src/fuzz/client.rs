//! Whatever a hub sends, the library's calls end, and it neither panics nor spins.

use tokio::io::AsyncWriteExt;

use super::{on_virtual_clock, settle};
use crate::protocol::payload::Bytes;
use crate::protocol::session::{Done, HelloResponse};
use crate::protocol::{ClientId, Encoding};
use crate::{Address, Client};

pub fn check(input: &[u8]) {
    let Some((&first, input)) = input.split_first() else { return };
    let encoding = if first == b'{' { Encoding::Json } else { Encoding::Cbor };
    on_virtual_clock(async {
        let (near, mut hub) = tokio::io::duplex(1 << 20);
        let application = tokio::spawn(async move {
            let client = Client::builder().encoding(encoding).inbox_limit(1000).connect_over(near).await?;
            let (mut requests, mut watch) = (client.serve("").await?, client.watch("a").await?);
            let (to, group) = (Address::from(ClientId::new(2)), "g.a".parse()?);
            let answering = async {
                while let Ok(request) = requests.recv().await {
                    let _any_outcome_will_do = request.reply("").await;
                }
            };
            let _any_outcome_will_do = tokio::join!(
                answering,
                async { while watch.recv().await.is_ok() {} },
                client.request(&to, "?"),
                client.send(&group, "!"),
                client.list(),
                client.clients(),
            );
            Ok::<_, crate::Error>(client.closed().await)
        });

        // Mostly a good start, so that the input meets a client with calls under way.
        let mut frames = [const { Vec::new() }; 4];
        if first != 0 {
            encoding.write(0, &hello(), &mut frames[0]);
            encoding.write(1, &Done {}, &mut frames[1]);
            encoding.write(2, &Done {}, &mut frames[2]);
        }
        frames[3] = input.to_vec();
        for frame in frames {
            settle().await;
            let _the_client_may_have_ended = hub.write_all(&frame).await;
        }
        let ended = tokio::time::timeout(std::time::Duration::from_hours(25), application).await;
        assert!(
            !ended.unwrap().unwrap().unwrap_or_else(|error| error).to_string().contains(['\n', '\r', '\x1b'])
        );
    });
}

fn hello() -> HelloResponse {
    HelloResponse {
        keep: Some(60),
        repeat_window: Some(60_000),
        longest_hold: Some(200),
        hub: "hub".into(),
        id: ClientId::new(1),
        admitted: true,
        key: None,
        nonce: Bytes::default(),
        channel: None,
        largest_payload: 1 << 20,
        silence: 20_000,
        commands: Vec::new(),
        separate: true,
    }
}
