//! Tells systemd how the service is doing (sd_notify(3)). Without systemd all of this does nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use sd_notify::NotifyState;

use super::service::Service;

const STATUS_INTERVAL: Duration = Duration::from_secs(1);

static STOPPING: AtomicBool = AtomicBool::new(false);

pub(super) fn is_supervised() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

fn notify(states: &[NotifyState<'_>]) {
    let lines = String::from_iter(states.iter().map(|state| format!("{state}\n")));
    if let Err(error) = crate::systemd_notify::notify(&lines) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

pub(super) fn ready() {
    notify(&[NotifyState::Ready, NotifyState::Status(&serving(0))]);
}

/// Keeps systemd from timing the start out for the next ten seconds.
pub(super) fn still_starting(why: &str) {
    notify(&[NotifyState::Status(why), NotifyState::ExtendTimeoutUsec(10_000_000)]);
}

pub(super) fn failed(why: &str) {
    notify(&[NotifyState::Status(why)]);
}

pub(super) fn stopping() {
    STOPPING.store(true, Ordering::Relaxed);
    notify(&[NotifyState::Stopping, NotifyState::Status("Delivering what is queued")]);
}

pub(super) fn while_reloading<T>(reload: impl FnOnce() -> T) -> T {
    notify(&Vec::from_iter([NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now())));
    let outcome = reload();
    if !STOPPING.load(Ordering::Relaxed) {
        notify(&[NotifyState::Ready]);
    }
    outcome
}

fn serving(clients: usize) -> String {
    format!("Serving {clients} client{}", if clients == 1 { "" } else { "s" })
}

/// Keeps the status line current, and feeds the watchdog for as long as relaying makes progress.
pub(super) async fn report(service: Arc<Service>) {
    let watchdog = sd_notify::watchdog_enabled();
    let interval = watchdog.map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 4));
    let mut shown = 0;
    while let Some(clients) = service.probe().await {
        let status = serving(clients);
        let changed = std::mem::replace(&mut shown, clients) != clients;
        let states =
            [watchdog.map(|_| NotifyState::Watchdog), changed.then_some(NotifyState::Status(&status))];
        if states.iter().any(Option::is_some) {
            notify(&Vec::from_iter(states.into_iter().flatten()));
        }
        tokio::time::sleep(interval).await;
    }
}
