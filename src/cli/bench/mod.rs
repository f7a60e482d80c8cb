//! `bhclient bench`: drives a running hub through the client library.

mod load;
mod options;
mod report;

use std::io::{IsTerminal, Write, stderr};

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

    let totals = load.run(&options, |elapsed, delivered| {
        let (rate, left) =
            (delivered as f64 / elapsed.as_secs_f64(), options.duration.saturating_sub(elapsed));
        show_progress(&format!("{rate:.0} deliveries/s, {:.0} s left", left.as_secs_f64().ceil()));
    });
    let totals = totals.await;
    show_progress("");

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

/// Replaces the terminal's current line. It shows nothing if stderr is no terminal.
fn show_progress(text: &str) {
    if stderr().is_terminal() {
        let _the_report_does_not_depend_on_it = write!(stderr(), "\r{text:50}\r");
    }
}
