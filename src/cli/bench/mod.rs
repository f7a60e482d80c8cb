//! `bhclient bench`: drives a running hub through the client library.

mod load;
mod options;
mod report;

use indicatif::{ProgressBar, ProgressStyle};

use super::connection::ConnectionOptions;
use super::failure::Failure;
use super::output::{note, print_lines};
use load::Load;
pub(super) use options::Options;
use report::Report;

pub(super) async fn run(hub: &ConnectionOptions, options: Options) -> Result<(), Failure> {
    #[cfg(unix)]
    crate::descriptors::raise_limit();
    let load = Load::connect(hub, &options).await?;

    // It draws only when stderr is a terminal.
    let bar = ProgressBar::new(options.duration.as_millis() as u64);
    bar.set_style(
        ProgressStyle::with_template("{bar:40} {elapsed} {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar()),
    );
    let totals = load.run(&options, |elapsed, delivered| {
        bar.set_position(elapsed.as_millis() as u64);
        bar.set_message(format!("{:.0} deliveries/s", delivered as f64 / elapsed.as_secs_f64()));
    });
    let totals = totals.await;
    bar.finish_and_clear();

    let report = Report::new(&options, &totals?);
    print_lines([if options.json {
        serde_json::to_string(&report).map_err(std::io::Error::from)?
    } else {
        report.to_string()
    }])?;
    if !options.json && report.looks_paced() {
        note(
            "This is close to the hub's default limit on one sender. To lift it, set messages_per_second = 0 in [limits].",
        );
    }
    report.verdict().map_err(Failure::Other)
}
