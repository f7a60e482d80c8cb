//! Writing to stdout and stderr without panicking when they are closed.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use crate::printable::Printable;

pub(super) fn print_lines(lines: impl IntoIterator<Item = impl Display>) -> io::Result<()> {
    let mut stdout = BufWriter::new(io::stdout().lock());
    lines.into_iter().try_for_each(|line| writeln!(stdout, "{line}"))?;
    stdout.flush()
}

/// A line on stderr, in one write.
pub(super) fn note(text: impl Display) {
    let _nowhere_else_to_say_it =
        io::stderr().write_all(format!("{}\n", Printable(text.to_string())).as_bytes());
}

pub(super) fn complain(text: impl Display) {
    note(format_args!("bhclient: {}", with_flags(text)));
}

/// The library's errors name its methods as the fix. This puts the matching flags in their place.
pub(super) fn with_flags(error: impl Display) -> String {
    let flags = [
        ("(Builder::ca_file)", "(--ca)"),
        ("(Builder::certificate_files)", "(--cert and --key)"),
        ("(Builder::key_file)", "(--key)"),
        ("(Builder::token_file)", "(--token)"),
        ("(Builder::no_tls)", "(--no-tls)"),
        ("(Sender::clear)", "(--clear)"),
    ];
    flags.iter().fold(error.to_string(), |text, (method, flag)| text.replace(method, flag))
}

/// Ends when the reader of stdout has gone, without waiting for a write to find that out.
pub(super) async fn stdout_closed() -> io::Error {
    let (gone, wait) = tokio::sync::oneshot::channel::<()>();
    #[cfg(unix)]
    std::thread::spawn(move || {
        use rustix::event::{PollFd, PollFlags, poll};
        // Errors and hang-ups are reported even when nothing is asked for.
        let stdout = io::stdout();
        let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
        if rustix::io::retry_on_intr(|| poll(&mut watched, None)).is_ok()
            && watched[0].revents().intersects(PollFlags::ERR | PollFlags::HUP)
        {
            let _the_command_may_be_over = gone.send(());
        }
    });
    match wait.await {
        Ok(()) => io::ErrorKind::BrokenPipe.into(),
        Err(_) => std::future::pending().await,
    }
}

pub(super) fn milliseconds(time: std::time::Duration) -> String {
    format!("{:.3} ms", time.as_secs_f64() * 1e3)
}
