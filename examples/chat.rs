//! A chat room. Start the hub as the README says, and then in each of several terminals:
//!
//! `cargo run --example chat -- ROOM`

use std::error::Error;

use bhub::client::Presence;
use bhub::{Address, Client};
use tokio::sync::mpsc;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let name = std::env::args().nth(1).unwrap_or_else(|| "lobby".to_owned());
    let room: Address = format!("g.{name}").parse()?;

    let client = Client::builder().ca_file("certs/ca.pem").connect("localhost").await?;
    let mut inbox = client.inbox().await?;
    client.join(&name).await?;
    let mut presence = client.watch(&name).await?;

    let (typed, mut lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| typed.blocking_send(line))
    });

    loop {
        tokio::select! {
            line = lines.recv() => {
                let Some(line) = line else { break };
                match client.send(&room, line).await {
                    Ok(receipt) => receipt.failures().for_each(|(id, status)| println!("* {id} missed that: {status}")),
                    Err(error) => println!("* not sent: {error}"),
                }
            }
            message = inbox.recv() => {
                let message = message?;
                // Escaped, so that nobody can send commands to this terminal.
                println!("<{}> {}", message.from(), String::from_utf8_lossy(message.payload()).escape_debug());
            }
            news = presence.recv() => match news? {
                Presence::Snapshot(members) => println!("* you are {}, one of {} here", client.address(), members.len()),
                Presence::Joined(member) => println!("* {} is here", member.address()),
                Presence::Left(member) => println!("* {} has left", member.address()),
                _ => {}
            },
        }
    }
    client.close().await;
    Ok(())
}
