//! Changes the settings of a running hub, all at once or not at all.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::config::Config;
use super::service::{Service, Settings};
use super::tls::Tls;
use super::{access, acme, log, systemd};
use crate::hub::{Access, CloseReason};
use crate::transport::SetupError;

const WATCH_INTERVAL: Duration = Duration::from_secs(5);
const REMINDER_INTERVAL: Duration = Duration::from_hours(24);

/// Reads the config and its files again. Gives lines for the operator, or why nothing changed.
pub(super) async fn reload(service: Arc<Service>) -> Result<Vec<String>, String> {
    let attempt = tokio::task::spawn_blocking(move || {
        let _only_one = service.reloading.lock();
        let outcome = systemd::while_reloading(|| apply_config(&service));
        service.last_reload_failed.store(outcome.is_err(), Ordering::Relaxed);
        outcome.map_err(|error| error.0)
    });
    attempt.await.unwrap_or_else(|error| Err(error.to_string())).map_err(|why| {
        let text = format!("the reload failed, and the old settings stay: {why}");
        tracing::error!("{text}");
        text
    })
}

fn apply_config(service: &Service) -> Result<Vec<String>, SetupError> {
    let mut config = service.source.load()?;
    let postponed = keep_fixed_settings(&mut config, &service.settings.load().config);
    if config.tls.is_none() && service.listening.iter().any(|listener| listener.tls) {
        return Err(SetupError("[tls] is gone, but a listener uses it until the next restart".into()));
    }
    let (access, mut warnings) = access::load(&config)?;
    let acme = config.acme.as_ref().map(acme::Setup::load).transpose()?;
    let in_use = service.settings.load().tls.clone();
    let tls = config
        .tls
        .as_ref()
        .map(|files| Tls::load(files, &service.revoked_keys.record(), in_use.as_deref()))
        .transpose()?
        .map(Arc::new);

    // Nothing fails from here on.
    log::set_level(config.log.level.into());
    service.acme.configure(acme);
    service.hub.reconfigure(config.limits.for_hub(), access);
    service.store.iter().for_each(|store| store.configure(config.mailbox.for_store()));
    warnings.extend(config.warnings());
    warnings.extend(
        postponed.iter().map(|key| format!("{key} has changed, and takes effect only after a restart")),
    );
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    warnings.extend(tls.iter().flat_map(|tls| tls.problems()).map(|problem| problem.text));
    install(service, Settings::new(config, tls));
    *service.file_fault.lock() = None;

    let done = format!("reloaded {}", service.source);
    tracing::info!("{done}");
    Ok(warnings.iter().map(|warning| format!("warning: {warning}")).chain([done]).collect())
}

/// Puts back the settings that need a restart, and names those that differed.
fn keep_fixed_settings(new: &mut Config, running: &Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(key: &'static str, new: &mut T, running: &T) -> Option<&'static str> {
        (std::mem::replace(new, running.clone()) != *running).then_some(key)
    }
    let changed = [
        keep("name", &mut new.name, &running.name),
        keep("[[listen]]", &mut new.listen, &running.listen),
        keep("[cluster]", &mut new.cluster, &running.cluster),
        keep("dir in [mailbox]", &mut new.mailbox.dir, &running.mailbox.dir),
        keep("jetstream in [mailbox]", &mut new.mailbox.jetstream, &running.mailbox.jetstream),
        keep("replicas in [mailbox]", &mut new.mailbox.replicas, &running.mailbox.replicas),
        keep("format in [log]", &mut new.log.format, &running.log.format),
        keep("address in [metrics]", &mut new.metrics.address, &running.metrics.address),
        new.acme.as_mut().and_then(|acme| {
            keep("http_address in [acme]", &mut acme.http_address, &running.challenge_address())
        }),
    ];
    changed.into_iter().flatten().collect()
}

/// Has new connections use these settings, and drops the clients whose certificates they refuse.
fn install(service: &Service, settings: Settings) {
    let tls = settings.tls.clone();
    service.settings.store(Arc::new(settings));
    let Some(tls) = tls else { return service.hub.set_revoked_keys(Default::default()) };
    tls.log_problems();
    let chains = service.chains.lock().clone();
    for (id, _) in chains.iter().filter(|(_, chain)| !tls.server.accepts(chain)) {
        service.hub.request_close(*id, CloseReason::Revoked);
    }
    service.revoked_keys.update(&tls, &service.hub, chains.values().map(|chain| &**chain));
}

/// Picks up changed certificates and issuers' keys, renews generated ones, and repeats warnings of expiry.
pub(super) async fn watch_files(service: Arc<Service>) {
    let (mut failure, mut failures, mut reminded) = (None, 0_u32, Instant::now());
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        let looker = service.clone();
        let latest = tokio::task::spawn_blocking(move || {
            refresh_certificates(&looker).and(refresh_issuers(&looker)).err()
        })
        .await
        .ok()
        .flatten();
        failures = if latest == failure { failures.saturating_add(1) } else { 1 };
        failure = latest;

        let remind = reminded.elapsed() >= REMINDER_INTERVAL;
        // A failure that is gone at the next look was a renewal caught between its two files.
        *service.file_fault.lock() = failure.clone().filter(|_| failures >= 2).map(|why| why.0);
        if let Some(why) = failure.as_ref().filter(|_| failures == 2 || remind) {
            tracing::warn!("the certificates and keys in use stay, since the files cannot be used: {why}");
        }
        if remind {
            reminded = Instant::now();
            service.settings.load().tls.iter().for_each(|tls| tls.log_problems());
        }
    }
}

fn refresh_certificates(service: &Service) -> Result<(), SetupError> {
    let _only_one = service.reloading.lock();
    let settings = service.settings.load_full();
    let (Some(in_use), Some(files)) = (&settings.tls, &settings.config.tls) else { return Ok(()) };
    let known = service.revoked_keys.record();
    let install = |tls| install(service, Settings::new(settings.config.clone(), Some(Arc::new(tls))));
    let changed = in_use.load_changed(files, &known).inspect_err(|_| {
        if let Some(tls) = in_use.load_changed_trust(files, &known) {
            install(tls);
            tracing::info!(
                "loaded the changed files for clients' certificates, although others cannot be used"
            );
        }
    })?;
    if let Some(tls) = changed {
        let until = tls.leaf.not_after;
        install(tls);
        tracing::info!("loaded the changed certificate files; the hub's certificate lasts until {until}");
    }
    Ok(())
}

/// An issuer whose files cannot be used keeps its keys, and does not hold up the others.
fn refresh_issuers(service: &Service) -> Result<(), SetupError> {
    let _only_one = service.reloading.lock();
    let (settings, access) = (service.settings.load_full(), service.hub.access());
    let (mut issuers, mut outcome) = (access.issuers.clone(), Ok(()));
    for (issuer, loaded) in issuers.iter_mut().zip(access::load_issuers(&settings.config)) {
        outcome = outcome.and(loaded.map(|loaded| *issuer = loaded));
    }
    if issuers != access.issuers {
        let mut access = Access::clone(&access);
        access.issuers = issuers;
        service.hub.reconfigure(settings.config.limits.for_hub(), access);
        tracing::info!("loaded the changed keys for tokens");
    }
    outcome
}

/// Takes up the key that the first `bhd token issue` makes, so that its token works at once. Call this for each new
/// connection.
pub(super) async fn look_for_token_key(service: &Arc<Service>, settings: &Settings) {
    if service.hub.access().issuers.first().is_some_and(|own| own.keys.is_empty())
        && settings.token_key_path.exists()
    {
        let service = service.clone();
        let _the_watch_logs_any_error = tokio::task::spawn_blocking(move || refresh_issuers(&service)).await;
    }
}
