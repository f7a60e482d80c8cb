//! The connection to NATS: which server to use, how to start TLS, and what its errors mean.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_nats::connection::State;
use async_nats::{
    Client, ConnectErrorKind, ConnectOptions, Event, ReconnectToServer, Server, ServerAddr, ServerError,
    Subject,
};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::error_text::tls_in_words;
use crate::printable::Printable;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// A server that has sent nothing for three of these has hung.
const PING_INTERVAL: Duration = Duration::from_millis(500);

/// How long a server has to answer before the other order of TLS and greeting is tried too.
const HEAD_START: Duration = Duration::from_millis(400);

/// A denial counts for this long. All that was denied is tried again sooner, so it is repeated while it holds.
const DENIAL_LASTS: Duration = Duration::from_millis(2000);

/// The most servers that are tried at once.
const MOST_TRIED: usize = 16;

/// How to reach NATS and log in.
#[derive(Clone)]
pub(crate) struct Login {
    pub(crate) servers: Vec<ServerAddr>,
    /// With TLS and credentials set.
    pub(crate) options: ConnectOptions,
    pub(crate) uses_tls: bool,
}

/// A client that reconnects by itself. Clones share it.
#[derive(Clone)]
pub(crate) struct Nats {
    pub(crate) client: Client,
    pub(crate) status: Arc<Status>,
}

/// What the client's callbacks have found out.
#[derive(Default)]
pub(crate) struct Status {
    /// Notified at each of the client's events.
    pub(crate) changed: Notify,
    /// Notified when a server answers only if `tls_first` is the opposite of this client's.
    pub(crate) needs_other_order: Notify,
    /// Notified when NATS denies a subject.
    denied: Notify,
    /// When it last did, and its words.
    last_denial: Mutex<Option<(Instant, String)>>,
    /// Another connection to the same servers logs their comings and goings.
    is_quiet: bool,
    last_warning: Mutex<String>,
}

impl Nats {
    /// Returns at once, and connects in the background. With `tls_first`, TLS starts before the server's
    /// greeting, as its `handshake_first` requires.
    pub(crate) async fn connect(login: &Login, name: &str, tls_first: bool) -> Result<Self, String> {
        Self::start(login, name, tls_first, Status::default()).await
    }

    /// The same for a second connection, which logs nothing.
    pub(crate) async fn connect_quietly(login: &Login, name: &str, tls_first: bool) -> Result<Self, String> {
        Self::start(login, name, tls_first, Status { is_quiet: true, ..Status::default() }).await
    }

    async fn start(login: &Login, name: &str, tls_first: bool, status: Status) -> Result<Self, String> {
        let status = Arc::new(status);
        let options = |tls_first| {
            let options =
                login.options.clone().name(format!("bhub {name}")).connection_timeout(CONNECT_TIMEOUT);
            if tls_first { options.tls_first() } else { options }
        };
        let search = Arc::new(ServerSearch {
            options: options(tls_first),
            tls_first,
            other_order: login.uses_tls.then(|| options(!tls_first)),
            status: status.clone(),
        });
        let events = status.clone();
        let client = options(tls_first)
            .no_echo()
            .retry_on_initial_connect()
            .max_reconnects(None)
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(|attempts| Duration::from_millis(50 * attempts.min(10) as u64))
            .reconnect_to_server_callback(move |servers, _| {
                // The callback's future must be `Sync`, which a task's handle is.
                let search = tokio::spawn(search.clone().run(servers));
                async move { search.await.ok().flatten().map(|addr| ReconnectToServer { addr, delay: None }) }
            })
            // Far more than a link's window, so that nothing is dropped for want of room.
            .subscription_capacity(4096)
            .event_callback(move |event| {
                events.record(&event);
                std::future::ready(())
            })
            .connect(login.servers.clone());
        Ok(Self { client: client.await.map_err(|error| format!("cannot use NATS: {error}"))?, status })
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Whether it is connected, and NATS has not just denied it a subject.
    pub(crate) fn is_usable(&self) -> bool {
        if self.status.last_denial.lock().take_if(|(last, _)| last.elapsed() >= DENIAL_LASTS).is_some()
            && self.is_connected()
        {
            tracing::info!("NATS no longer denies this hub its subjects");
        }
        self.is_connected() && self.status.last_denial.lock().is_none()
    }

    /// Publishes if NATS is connected, and otherwise drops the payload. Announcements and link packets are
    /// both repeated.
    pub(crate) async fn publish(&self, subject: &Subject, payload: bytes::Bytes) {
        if self.is_connected() {
            let _dropped_on_failure = tokio::time::timeout(
                Duration::from_millis(100),
                self.client.publish(subject.clone(), payload),
            )
            .await;
        }
    }
}

impl Status {
    /// Gives NATS's words when it next denies a subject.
    pub(crate) async fn next_denial(&self) -> String {
        self.denied.notified().await;
        self.last_denial.lock().as_ref().map(|(_, text)| text.clone()).unwrap_or_default()
    }

    fn record(&self, event: &Event) {
        match event {
            Event::ServerError(ServerError::Other(text))
                if text.to_lowercase().contains("permissions violation") =>
            {
                if self.last_denial.lock().replace((Instant::now(), text.clone())).is_none() && !self.is_quiet
                {
                    tracing::error!(
                        "NATS says: {}; let this hub's user publish and subscribe under its prefix. It keeps trying",
                        Printable(text)
                    );
                }
                self.denied.notify_waiters();
            }
            _ if self.is_quiet => {}
            Event::Connected => {
                self.last_warning.lock().clear();
                tracing::info!("connected to NATS");
            }
            Event::Disconnected => {
                tracing::warn!(
                    "the connection to NATS is lost; this hub serves its own clients until it is back"
                );
            }
            // The search for a server logs a failure to connect, with its cause.
            Event::Closed | Event::Draining | Event::ClientError(_) => {}
            other => self.warn_once(format!("NATS: {}", Printable(other.to_string()))),
        }
        self.changed.notify_one();
    }

    fn warn_once(&self, text: String) {
        if !self.is_quiet && std::mem::replace(&mut *self.last_warning.lock(), text.clone()) != text {
            tracing::warn!("{text}");
        }
    }
}

/// Finds a server that answers, by trying all of them at once. The client library tries one after another, so a
/// server that hangs would hold it up for a whole timeout.
struct ServerSearch {
    options: ConnectOptions,
    tls_first: bool,
    /// The same, with TLS and the greeting in the other order. `None` without TLS.
    other_order: Option<ConnectOptions>,
    status: Arc<Status>,
}

enum Attempt {
    Answered(ServerAddr),
    AnsweredInOtherOrder,
    /// Of several failures, the one with the lowest number says the most.
    Failed(u8, String),
}

impl ServerSearch {
    /// `None` if no server has answered, and the client library must try its own choice.
    async fn run(self: Arc<Self>, mut servers: Vec<Server>) -> Option<ServerAddr> {
        servers.sort_by_key(|server| server.failed_attempts);
        // The client library checks the certificate of a node that it was told of against a name in the config.
        let has_name = |server: &Server| server.addr.host().parse::<IpAddr>().is_err();
        if self.other_order.is_some() && !servers.iter().any(has_name) {
            servers.retain(|server| !server.is_discovered);
        }
        let mut attempts = JoinSet::new();
        for Server { addr, is_discovered, failed_attempts, .. } in servers.into_iter().take(MOST_TRIED) {
            if !is_discovered {
                attempts.extend(self.other_order.clone().map(|options| log_in(options, addr.clone(), true)));
                attempts.spawn(log_in(self.options.clone(), addr, false));
            } else if failed_attempts == 0 {
                attempts.spawn(await_greeting(addr, self.tls_first));
            }
        }
        let mut failures = Vec::new();
        while let Some(Ok(attempt)) = attempts.join_next().await {
            match attempt {
                Attempt::Answered(server) => return Some(server),
                Attempt::AnsweredInOtherOrder => {
                    self.status.needs_other_order.notify_one();
                    // This client is about to be replaced, and the library would keep it trying for ever.
                    attempts.shutdown().await;
                    std::future::pending().await
                }
                Attempt::Failed(rank, why) => failures.push((rank, why)),
            }
        }
        match failures.into_iter().min() {
            Some((SILENT, _)) if self.other_order.is_none() => self.status.warn_once(
                "cannot connect to NATS: it sends no greeting; if it has handshake_first, give its URL as tls://".into(),
            ),
            Some((SILENT, _)) => self.status.warn_once("cannot connect to NATS: it sends no greeting".into()),
            Some((_, why)) => self.status.warn_once(format!("cannot connect to NATS: {}", Printable(tls_in_words(why)))),
            None => {}
        }
        None
    }
}

/// The rank of a server that takes the connection and says nothing, as one does that expects TLS first.
const SILENT: u8 = 2;

async fn log_in(options: ConnectOptions, server: ServerAddr, is_other_order: bool) -> Attempt {
    if is_other_order {
        tokio::time::sleep(HEAD_START).await;
    }
    match options.connect(server.clone()).await.map_err(|error| (error.kind(), error.to_string())) {
        Ok(_) if is_other_order => Attempt::AnsweredInOtherOrder,
        Ok(_) => Attempt::Answered(server),
        Err((ConnectErrorKind::AuthorizationViolation, _)) => {
            Attempt::Failed(0, "authorization violation; check user and secret_file in [cluster]".into())
        }
        Err((_, why)) if why.contains("certificate") => Attempt::Failed(0, why),
        Err((kind, why)) if kind == ConnectErrorKind::TimedOut || why.contains("expected INFO") => {
            Attempt::Failed(SILENT, why)
        }
        Err((_, why)) => Attempt::Failed(if is_other_order { 3 } else { 1 }, why),
    }
}

/// A server that another has told of is sent nothing, since only the client library knows which name its
/// certificate must have. One that expects TLS first says nothing either, so it counts once the others had their chance.
async fn await_greeting(server: ServerAddr, tls_first: bool) -> Attempt {
    let greeted = async {
        let stream = TcpStream::connect((server.host(), server.port())).await.ok()?;
        if tls_first {
            tokio::time::sleep(HEAD_START).await
        } else {
            stream.peek(&mut [0]).await.ok().filter(|&len| len > 0).map(drop)?
        }
        Some(())
    };
    match tokio::time::timeout(CONNECT_TIMEOUT, greeted).await {
        Ok(Some(())) => Attempt::Answered(server),
        _ => Attempt::Failed(4, format!("{}:{} does not answer", server.host(), server.port())),
    }
}
