//! Compares bhd with NATS and Redis over TLS on loopback: `cargo bench --bench compare`.
//!
//! It needs Linux with two processors, `taskset`, and `nats-server` and `redis-server` on the
//! `PATH`. `docs/performance.md` gives the method. The chart goes to `target/tmp/compare.svg`.

mod chart;
mod dialects;
mod hubs;
mod load;

use std::io;
use std::path::Path;

use hubs::{Kind, Server};
use load::Shape;

const ROUNDS: usize = 3;

struct Row {
    title: &'static str,
    unit: &'static str,
    /// One for each of [`Kind::ALL`].
    medians: Vec<f64>,
}

enum Figure {
    Throughput(Shape),
    Calls(usize),
    Kept,
    Latency,
    IdleMemory,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let pinned =
        std::process::Command::new("taskset").args(["-cp", "1", &std::process::id().to_string()]).output()?;
    if !pinned.status.success() {
        return Err(io::Error::other("cannot move to processor 1; two processors are needed"));
    }
    let hard = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: hard, maximum: hard },
    )?;

    let per_second = "thousand deliveries per CPU second, more is better";
    let throughput =
        |senders, fan_out, size, burst| Figure::Throughput(Shape { senders, fan_out, size, burst });
    let mut rows = Vec::new();
    println!("| Workload | {} | Unit |\n|---|--:|--:|--:|---|", Kind::ALL.map(Kind::name).join(" | "));
    for (title, unit, figure) in [
        ("1 to 1, 128 B", per_second, throughput(1, 1, 128, 512)),
        ("1 to 1, 1 KiB", per_second, throughput(1, 1, 1024, 128)),
        ("1 to 100, 128 B", per_second, throughput(1, 100, 128, 64)),
        ("500 pairs, one at a time", per_second, throughput(500, 1, 128, 0)),
        ("Requests from 500 callers", "thousand replies per CPU second, more is better", Figure::Calls(500)),
        ("Kept on disk, 128 B", "thousand a second, more is better", Figure::Kept),
        ("Median latency", "microseconds, less is better", Figure::Latency),
        ("Idle connection", "KiB, less is better", Figure::IdleMemory),
    ] {
        let mut samples = Kind::ALL.map(|_| Vec::new());
        for _ in 0..ROUNDS {
            for (kind, samples) in Kind::ALL.into_iter().zip(&mut samples) {
                let server = Server::start(kind, matches!(figure, Figure::Kept)).await?;
                samples.push(match figure {
                    Figure::Throughput(shape) => load::per_cpu_second(&server, shape).await? / 1e3,
                    Figure::Calls(callers) => load::calls_per_cpu_second(&server, callers).await? / 1e3,
                    Figure::Kept => load::kept_per_second(&server).await? / 1e3,
                    Figure::Latency => load::median_latency(&server).await?.as_secs_f64() * 1e6,
                    Figure::IdleMemory => load::idle_kibibytes(&server).await?,
                });
            }
        }
        samples.iter_mut().for_each(|samples| samples.sort_by(f64::total_cmp));
        let medians = Vec::from_iter(samples.iter().map(|samples| samples[ROUNDS / 2]));
        println!(
            "| {title} | {} | {unit} |",
            Vec::from_iter(medians.iter().copied().map(chart::figure)).join(" | ")
        );
        rows.push(Row { title, unit, medians });
    }
    std::fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join("compare.svg"), chart::draw(&rows))
}
