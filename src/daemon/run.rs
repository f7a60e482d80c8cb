//! The daemon from start to stop.

use std::io;
use std::num::NonZero;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::net::TcpListener;
use tokio::runtime::{self, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use super::acme::{self, Acme};
use super::cluster_task::ClusterTask;
use super::config::{Config, Source, TlsFiles};
use super::connection_limits::ConnectionLimits;
use super::failure::Failure;
use super::http::Pages;
use super::service::{Service, Settings};
use super::tls::Tls;
use super::{accept, access, admin, http, listen, log, reload, systemd};
use crate::cluster;
use crate::hub::Hub;
use crate::printable::Printable;
use crate::store::jetstream::JetStreamStore;
use crate::store::{FileStore, Store};
use crate::transport::{SetupError, authority};

/// `EX_CONFIG` of sysexits.h. The unit does not restart after it.
const BAD_CONFIG: u8 = 78;

const STORE_CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn run(source: Source, admin_socket: &admin::SocketPath) -> ExitCode {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    super::memory::limit_what_threads_keep();
    let inherited = listen::inherited();
    let config = source.load();
    let log_settings = config.as_ref().map(|config| config.log.clone()).unwrap_or_default();
    let _flushed_on_return = log::start(log_settings.level.into(), log_settings.format);

    let outcome = config.map_err(Failure::from).and_then(|config| {
        let inherited = inherited
            .map_err(|error| Failure::Other(format!("cannot use a socket from systemd: {error}")))?;
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let (relay, front) = (threads("bhd-relay", cores)?, threads("bhd-front", cores.div_ceil(2))?);
        let outcome = front.block_on(serve(source, config, inherited, admin_socket, relay.handle().clone()));
        // A read of a certificate on a hung file system must not hold up the exit.
        front.shutdown_timeout(Duration::from_secs(1));
        outcome
    });
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    tracing::error!("{failure}");
    systemd::failed(&Printable(failure.to_string()).to_string());
    match failure {
        Failure::Setup(_) if systemd::is_supervised() => ExitCode::from(BAD_CONFIG),
        _ => ExitCode::FAILURE,
    }
}

fn threads(name: &str, count: usize) -> Result<Runtime, Failure> {
    let mut builder = runtime::Builder::new_multi_thread();
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    builder.on_thread_start(super::memory::note_own_heap).on_thread_stop(super::memory::forget_own_heap);
    builder.worker_threads(count).thread_name(name).enable_all().build().map_err(cannot_start)
}

fn cannot_start(error: io::Error) -> Failure {
    Failure::Other(format!("cannot start: {error}"))
}

async fn serve(
    source: Source,
    config: Config,
    mut inherited: Vec<std::net::TcpListener>,
    admin_socket: &admin::SocketPath,
    relay: Handle,
) -> Result<(), Failure> {
    let mut signals = Signals::catch().map_err(cannot_start)?;
    // A mistake in the rules stops the start before any certificate is made.
    let (access, warnings) = access::load(&config)?;
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let tls = match &config.tls {
        Some(files) => tokio::select! {
            biased;
            tls = load_certificates(files) => Some(Arc::new(tls?)),
            _ = signals.stop.recv() => return Ok(()),
        },
        None => None,
    };
    let cluster = config.cluster.options(&config.name)?;
    let acme = Acme::default();
    acme.configure(config.acme.as_ref().map(acme::Setup::load).transpose()?);
    let challenges = listen::open_for_challenges(&config, &mut inherited)?;
    let sockets = listen::open(&config, inherited)?;
    let metrics = config.metrics.address.map(|address| listen::bind(address, &config)).transpose()?;

    let store = tokio::select! {
        biased;
        store = open_store(&source, &config, cluster.as_ref(), &sockets) => store?,
        _ = signals.stop.recv() => return Ok(()),
    };
    let service = Arc::new(Service {
        hub: Hub::with_store(
            &config.name,
            cluster.as_ref().map(|cluster| cluster.number),
            store.as_ref().map(Store::for_hub),
            config.limits.for_hub(),
            access,
        ),
        store,
        source,
        settings: ArcSwap::from_pointee(Settings::new(config, tls)),
        listening: sockets.iter().map(|bound| bound.listening).collect(),
        connection_limits: Arc::new(ConnectionLimits::new()),
        relay,
        chains: Default::default(),
        revoked_keys: Default::default(),
        acme,
        started: Instant::now(),
        reloading: Default::default(),
        last_reload_failed: Default::default(),
        file_fault: Default::default(),
    });

    if let Some(tls) = &service.settings.load().tls {
        service.revoked_keys.update(tls, &service.hub, std::iter::empty());
    }
    let mut cluster_task = ClusterTask::start(&service, cluster).await?;
    let started = tokio::select! {
    started = start_jetstream(service.store.as_ref()) => Some(started),
    _ = signals.stop.recv() => None,
    };
    if !matches!(started, Some(Ok(()))) {
        cluster_task.leave().await;
        return started.unwrap_or(Ok(()));
    }

    let mut tasks = JoinSet::new();
    match admin::Listener::bind(admin_socket) {
        Ok(listener) => drop(tasks.spawn(listener.serve(service.clone()))),
        Err(why) => tracing::warn!("bhd status, reload and kick will not reach this hub: {why}"),
    }
    for (socket, address) in metrics.into_iter().flatten() {
        tasks.spawn(http::serve(
            service.clone(),
            TcpListener::from_std(socket).map_err(cannot_start)?,
            Pages::Metrics,
        ));
        tracing::info!("metrics are at http://{address}/metrics");
    }
    for (socket, address) in challenges {
        tasks.spawn(http::serve(
            service.clone(),
            TcpListener::from_std(socket).map_err(cannot_start)?,
            Pages::Challenges,
        ));
        tracing::info!("challenges of ACME are answered at http://{address}");
    }
    for listen::Bound { socket, listen, .. } in sockets {
        tasks.spawn(accept::serve(
            service.clone(),
            TcpListener::from_std(socket).map_err(cannot_start)?,
            Arc::new(listen),
        ));
    }
    tasks.spawn(reload::watch_files(service.clone()));
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    tasks.spawn(super::memory::give_back(service.clone()));
    announce(&service);
    let renewing = service.clone();
    tasks.spawn(async move { renewing.acme.keep_fresh().await });
    systemd::ready();
    if systemd::is_supervised() {
        tasks.spawn(systemd::report(service.clone()));
    }

    let (hangup, stop) = (&mut signals.hangup, &mut signals.stop);
    let reloads = async {
        while hangup.recv().await.is_some() {
            let _already_logged = reload::reload(service.clone()).await;
        }
    };
    let (cause, outcome) = tokio::select! {
        signal = stop.recv() => (signal, Ok(())),
        () = reloads => ("the end of signals", Ok(())),
        failure = cluster_task.refused() => ("a failure in the cluster", Err(failure)),
    };

    systemd::stopping();
    tracing::info!(
        "stopping on {cause}: delivering what is queued for {} clients",
        service.hub.stats().clients
    );
    tasks.shutdown().await;
    tokio::select! {
        () = service.hub.shutdown() => tracing::info!("stopped"),
        signal = stop.recv() => tracing::warn!("stopped at once on a second signal, {signal}"),
    }
    cluster_task.leave().await;
    if let Some(store) = service.store.clone() {
        let closed =
            tokio::time::timeout(STORE_CLOSE_TIMEOUT, tokio::task::spawn_blocking(move || store.close()));
        if closed.await.is_err() {
            tracing::warn!("the disk is slow, and the mail file is left open; the next start recovers it");
        }
    }
    outcome
}

async fn open_store(
    source: &Source,
    config: &Config,
    cluster: Option<&cluster::Options>,
    sockets: &[listen::Bound],
) -> Result<Option<Store>, Failure> {
    if let Some(options) = config.mailbox.for_jetstream(cluster) {
        let store = JetStreamStore::new(options, config.mailbox.for_store()).map_err(Failure::Other)?;
        return Ok(Some(Store::JetStream(Arc::new(store))));
    }
    let Some(mut dir) = config.mailbox.dir.clone() else { return Ok(None) };
    if let (None, Some(0), Some(first)) = (&source.path, source.port, sockets.first()) {
        dir.set_file_name(format!("mail-{}", first.listening.address.port()));
    }
    // Past a limit on the size of files, a write must fail and not end the process.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw())).map_err(cannot_start)?);
    let (path, settings) = (dir.clone(), config.mailbox.for_store());
    let opened = tokio::task::spawn_blocking(move || FileStore::open(&path, settings)).await;
    let store = opened.map_err(|error| Failure::Other(error.to_string()))?.map_err(SetupError)?;
    let store = Store::File(Arc::new(store));
    log_mail(&store, dir.display());
    Ok(Some(store))
}

fn log_mail(store: &Store, place: impl std::fmt::Display) {
    let status = store.status();
    tracing::info!("mail is kept in {place}: {} messages in {} mailboxes", status.messages, status.mailboxes);
}

/// Call this after the hub has joined the cluster, so that one with another's number writes nothing.
async fn start_jetstream(store: Option<&Store>) -> Result<(), Failure> {
    let Some(store @ Store::JetStream(jetstream)) = store else { return Ok(()) };
    jetstream.start().await.map_err(|why| SetupError(format!("cannot keep mail in JetStream: {why}")))?;
    if store.status().fault.is_none() {
        log_mail(store, format_args!("the JetStream stream {}", jetstream.stream()));
    }
    Ok(())
}

/// A machine with no battery for its clock starts in the past, and is put right by NTP a little later.
async fn load_certificates(files: &TlsFiles) -> Result<Tls, SetupError> {
    let mut has_said_so = false;
    loop {
        match Tls::load(files, &Default::default(), None) {
            Err(error) if error == authority::wrong_clock() => {
                if !std::mem::replace(&mut has_said_so, true) {
                    tracing::error!("waiting to start: {error}");
                }
                systemd::still_starting("Waiting for the clock to be set");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            loaded => return loaded,
        }
    }
}

fn announce(service: &Service) {
    let Settings { config, tls, .. } = &**service.settings.load();
    config.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    if let (Some(tls), Some(files)) = (tls, &config.tls) {
        tls.log_problems();
        tracing::info!(
            "the certificate covers {} and lasts until {}",
            tls.leaf.name_list(),
            tls.leaf.not_after
        );
        let ca = authority::ca_path(&files.cert).canonicalize();
        if let (true, Ok(ca)) = (authority::is_generated(&tls.leaf), ca) {
            tracing::info!("clients connect with --ca {}", ca.display());
        }
    }
    let listeners: Vec<String> = service.listening.iter().map(ToString::to_string).collect();
    tracing::info!(
        "bhd {} is ready as {}, with {} and room for {} connections, listening on {}",
        env!("CARGO_PKG_VERSION"),
        config.name,
        service.source,
        service.connection_limits.capacity(config),
        listeners.join(", "),
    );
}

struct Signals {
    hangup: Signal,
    stop: StopSignals,
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    fn catch() -> io::Result<Self> {
        let stop = StopSignals {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        };
        Ok(Self { hangup: signal(SignalKind::hangup())?, stop })
    }
}

impl StopSignals {
    async fn recv(&mut self) -> &'static str {
        tokio::select! {
            _ = self.terminate.recv() => "SIGTERM",
            _ = self.interrupt.recv() => "SIGINT",
        }
    }
}
