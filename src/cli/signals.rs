//! The signals that end a long-running command.

use super::failure::Failure;

/// Ends the process at SIGTERM or SIGINT, as the kernel does for any process but process 1.
pub(super) fn exit_on_stop() -> Result<(), Failure> {
    let mut stop = Signals::stop()?;
    tokio::spawn(async move {
        stop.next().await;
        super::output::complain("stopped by a signal");
        std::process::exit(1)
    });
    Ok(())
}

/// Two signals that the process handles itself. Process 1 would otherwise ignore them.
pub(super) struct Signals(#[cfg(unix)] [Option<tokio::signal::unix::Signal>; 2]);

#[cfg(unix)]
impl Signals {
    /// SIGTERM and SIGINT, which ask for an orderly stop.
    pub(super) fn stop() -> Result<Self, Failure> {
        Self::listen([rustix::process::Signal::TERM, rustix::process::Signal::INT])
    }

    /// SIGHUP and SIGQUIT, which a terminal sends when it closes and at Ctrl-\.
    pub(super) fn abort() -> Result<Self, Failure> {
        Self::listen([rustix::process::Signal::HUP, rustix::process::Signal::QUIT])
    }

    /// A signal that the process was started to ignore, as by `nohup`, stays ignored.
    fn listen(signals: [rustix::process::Signal; 2]) -> Result<Self, Failure> {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        let ignored = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
        let [first, second] = signals.map(|signal| {
            let is_handled = (ignored >> (signal.as_raw() - 1)) & 1 == 0;
            let handler = is_handled.then(|| tokio::signal::unix::signal(signal.as_raw().into()));
            handler.transpose().map_err(|error| Failure::Other(format!("cannot handle signals: {error}")))
        });
        Ok(Self([first?, second?]))
    }

    /// Waits for the next one. This is cancel-safe.
    pub(super) async fn next(&mut self) {
        std::future::poll_fn(|cx| {
            match self.0.iter_mut().flatten().any(|signal| signal.poll_recv(cx).is_ready()) {
                true => std::task::Poll::Ready(()),
                false => std::task::Poll::Pending,
            }
        })
        .await;
    }
}

/// Elsewhere the system's own handling applies.
#[cfg(not(unix))]
impl Signals {
    pub(super) fn stop() -> Result<Self, Failure> {
        Ok(Self())
    }

    pub(super) fn abort() -> Result<Self, Failure> {
        Ok(Self())
    }

    pub(super) async fn next(&mut self) {
        std::future::pending().await
    }
}
