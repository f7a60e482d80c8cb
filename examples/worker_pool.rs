//! Three workers share a group, and each request goes to one of them. Start the hub as the README
//! says, and then: `cargo run --example worker_pool`

use bhub::{Client, Error, Inbox};
use tokio::task::JoinSet;

async fn work(number: u32, mut jobs: Inbox) -> Result<(), Error> {
    loop {
        let job = jobs.recv().await?;
        let answered = match String::from_utf8_lossy(job.payload()).parse::<u32>() {
            Ok(n) => job.reply(format!("{n} squared is {}, says worker {number}", u64::from(n).pow(2))).await,
            Err(error) => job.reply_error(&error.to_string()).await,
        };
        // One asker that has left is no reason to stop.
        answered.unwrap_or_else(|error| eprintln!("no reply for {}: {error}", job.from()));
    }
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let builder = Client::builder().ca_file("certs/ca.pem");
    for number in 1..=3 {
        let worker = builder.connect("localhost").await?;
        let jobs = worker.serve("square").await?;
        worker.join("mathematicians").await?;
        tokio::spawn(work(number, jobs));
    }

    let pool = builder.connect("localhost").await?.to(&"g.mathematicians/square".parse()?);
    let mut requests = JoinSet::new();
    for job in ["1", "2", "3", "4", "5", "six"] {
        let pool = pool.clone();
        requests.spawn(async move { pool.request(job).await });
    }
    for reply in requests.join_all().await {
        match reply {
            Ok(reply) => println!("{}", String::from_utf8_lossy(&reply)),
            Err(error) => println!("{error}"),
        }
    }
    Ok(())
}
