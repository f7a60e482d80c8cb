//! Connects to NATS and reads the log, in order and with no gap, for as long as the hub runs.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::api::{self, Api, Error, Kind, Names, QUICKLY};
use super::log::{self, Publisher};
use super::snapshots;
use super::streams::{self, LogInfo, Wanted};
use crate::nats::{Login, Nats};
use crate::store::jetstream::index::record::{Logged, Mark};
use crate::store::jetstream::index::state::State;

/// Each hub writes a record every second, so a consumer that gives none for this long is lost.
const SILENT_AFTER: Duration = Duration::from_millis(2500);

/// The records that are asked for at once, how long that request lasts, and after how long another is made in any case.
/// They overlap, so that the records keep coming while a request waits its turn on a slow path.
const BATCH: u32 = 128;
const BATCH_TIME: Duration = Duration::from_secs(30);
const ASK_EVERY: Duration = Duration::from_secs(5);

/// A leader that is cut off from the other replicas goes on answering for up to ten seconds. A log that is too short
/// for longer than this has really lost its end.
const LONGEST_BEHIND: Duration = Duration::from_secs(15);

/// The pause before another try: after trouble that may pass, and after any other.
const SHORT_PAUSE: Duration = Duration::from_millis(100);
const LONG_PAUSE: Duration = Duration::from_secs(2);

pub(crate) enum News {
    /// The records that follow are to be applied to this state, in place of what the hub has.
    Loaded(Box<State>, Api),
    /// The streams are this cluster's, and the log is being read.
    Following(Publisher, LogInfo),
    Record(Logged),
    /// The log cannot be read, or a record was refused.
    Trouble(Error),
}

pub(crate) struct Follower {
    news: mpsc::Sender<News>,
    /// The streams are made if they are missing, but not once mail has been read from them.
    create: Option<Wanted>,
    /// When the log's stream was made, and the last record that has been passed on.
    read: Option<(String, Mark)>,
    /// The log does not go on from there.
    must_load: bool,
    /// It has not been up to date since it last loaded a snapshot, so loading again would not help.
    is_from_snapshot: bool,
    /// Since when JetStream has been saying that the log ends before that.
    behind_since: Option<Instant>,
    has_checked_permissions: bool,
}

impl Follower {
    pub(crate) fn new(news: mpsc::Sender<News>, create: Option<Wanted>) -> Self {
        Self {
            news,
            create,
            read: None,
            must_load: true,
            is_from_snapshot: false,
            behind_since: None,
            has_checked_permissions: false,
        }
    }

    /// The connection is not the one for live messages, so that neither waits behind the other.
    pub(crate) async fn run(mut self, mut login: Login, name: String, names: Names) {
        login.options = login.options.custom_inbox_prefix(names.subject("reply"));
        let (names, mut tls_first) = (Arc::new(names), false);
        loop {
            let api = match Nats::connect_quietly(&login, &name, tls_first).await {
                Ok(nats) => Api::new(nats, names.clone()),
                Err(why) => return self.tell(News::Trouble(Error::setup(why))).await,
            };
            tokio::select! {
                () = self.keep_following(&api) => {}
                never = super::replicas::watch(&api) => match never {},
                () = api.nats.status.needs_other_order.notified() => tls_first = !tls_first,
            }
        }
    }

    async fn tell(&self, news: News) {
        let _the_store_may_be_closing = self.news.send(news).await;
    }

    async fn keep_following(&mut self, api: &Api) {
        loop {
            let Err(error) = self.follow(api).await;
            let (kind, pause) = (error.kind, if error.needs_operator() { LONG_PAUSE } else { SHORT_PAUSE });
            self.tell(News::Trouble(error)).await;
            tokio::time::sleep(pause).await;
            // NATS does not restore a subscription that it has denied.
            if kind == Kind::Denied {
                let _it_reconnects_by_itself_too = api.nats.client.force_reconnect().await;
            } else if kind == Kind::Unreachable && api.nats.is_connected() {
                self.tell(News::Trouble(Error::away("JetStream has not answered yet"))).await;
            }
        }
    }

    async fn follow(&mut self, api: &Api) -> Result<Infallible, Error> {
        streams::check_server(api)?;
        let mut log = streams::find(api, self.create).await?;
        if !self.has_checked_permissions {
            streams::check_permissions(api).await?;
            (self.has_checked_permissions, self.create) = (true, None);
        }
        // A log that is long enough is checked by its last record that has been read.
        if let Some((created, mark)) = &mut self.read
            && std::mem::replace(created, log.created.clone()) != log.created
            && log.last_seq < mark.position
        {
            report_loss(api);
            self.must_load = true;
        }
        if self.must_load {
            let state = snapshots::load(api).await?;
            (self.read, self.must_load, self.is_from_snapshot) =
                (Some((log.created, state.mark)), false, true);
            self.tell(News::Loaded(Box::new(state), api.clone())).await;
            // The snapshot may be newer than what was known of the log.
            log = streams::find(api, None).await?;
        }
        let position = self.read.as_ref().map_or(0, |(_, mark)| mark.position);
        let missing = if log.last_seq >= position {
            self.behind_since = None;
            self.read_records(api, log).await?
        } else if self.behind_since.get_or_insert_with(Instant::now).elapsed() < LONGEST_BEHIND {
            return Err(Error::behind());
        } else {
            if !self.is_from_snapshot {
                report_loss(api);
            }
            position + 1
        };
        self.must_load = true;
        // A hub that has fallen behind finds a snapshot that is ahead of it.
        if !std::mem::take(&mut self.is_from_snapshot)
            || snapshots::head(api).await?.is_some_and(|(_, head)| head.info.position >= missing)
        {
            return Err(Error::away("this hub has fallen behind the log, and reads the snapshot"));
        }
        Err(Error::setup(format!(
            "the stream {} lacks message {missing}, and cannot be read past it; reload the hubs that still take mail, which mends that. With none, restore both streams, or save the mail from before it with `bhd mailbox backup FILE`, delete them, and import that",
            api.names.log
        )))
    }

    /// Passes records on, and gives the position of the first that is missing. It starts with the last one that it has
    /// had, to see that this is still the same.
    async fn read_records(&mut self, api: &Api, log: LogInfo) -> Result<u64, Error> {
        let (client, mut last) =
            (&api.nats.client, self.read.as_ref().map(|(_, mark)| *mark).unwrap_or_default());
        let end = log.last_seq;
        let (inbox, acknowledgements) = (async_nats::Subject::from(client.new_inbox()), client.new_inbox());
        let mut records = client.subscribe(inbox.clone()).await.map_err(Error::away)?;
        let mut answers = client.subscribe(acknowledgements.clone()).await.map_err(Error::away)?;
        let pull = async_nats::Subject::from(make_consumer(api, last.position.max(1)).await?);
        let request = bytes::Bytes::from(
            json!({ "batch": BATCH, "expires": BATCH_TIME.as_nanos() as u64 }).to_string(),
        );
        self.tell(News::Following(Publisher::new(api.clone(), acknowledgements.into()), log)).await;

        let (mut asked, mut asked_at, mut count, mut is_checked) = (0, Instant::now(), 0, last.position == 0);
        let (mut silence, mut denied) =
            (std::pin::pin!(tokio::time::sleep(SILENT_AFTER)), std::pin::pin!(api.denied()));
        loop {
            if asked == 0 || asked_at.elapsed() >= ASK_EVERY {
                client
                    .publish_with_reply(pull.clone(), inbox.clone(), request.clone())
                    .await
                    .map_err(Error::away)?;
                (asked, asked_at) = (BATCH, Instant::now());
            }
            let message = tokio::select! {
                biased;
                Some(answer) = answers.next() => {
                    if let Err(error) = api::parse(&answer) {
                        self.tell(News::Trouble(error)).await;
                    }
                    continue;
                }
                Some(message) = records.next() => message,
                error = &mut denied => return Err(error),
                () = &mut silence => return Err(Error::away("JetStream does not answer")),
            };
            let Some((number, logged)) = log::parse(&message).transpose()? else {
                if message.status != Some(async_nats::StatusCode::TIMEOUT) {
                    return Err(Error::away("JetStream has dropped this hub's consumer"));
                }
                continue;
            };
            (asked, count) = (asked - 1, count + 1);
            if number != count {
                return Err(Error::away("NATS has dropped some messages"));
            } else if is_checked && logged.mark.position == last.position + 1 {
                last = logged.mark;
                self.is_from_snapshot &= last.position <= end;
                self.read.iter_mut().for_each(|(_, mark)| *mark = last);
                self.tell(News::Record(logged)).await;
            } else if logged.mark == last {
                is_checked = true;
            } else if logged.mark.position >= last.position {
                if logged.mark.position == last.position {
                    report_loss(api);
                }
                return Ok(last.position + 1);
            }
            silence.as_mut().reset(Instant::now() + SILENT_AFTER);
        }
    }
}

fn report_loss(api: &Api) {
    tracing::error!(
        "the stream {} has been replaced, or has lost messages that JetStream had acknowledged; this hub goes on from what it holds now",
        api.names.log
    );
}

/// Makes a consumer that JetStream keeps in memory while it is used, and gives the subject that asks it for messages.
async fn make_consumer(api: &Api, first: u64) -> Result<String, Error> {
    let (stream, name) =
        (&api.names.log, format!("hub_{:016x}", u64::from_ne_bytes(crate::random::random())));
    let config = json!({
        "name": name,
        "deliver_policy": "by_start_sequence",
        "opt_start_seq": first,
        "ack_policy": "none",
        "headers_only": true,
        "mem_storage": true,
        "num_replicas": 1,
        "inactive_threshold": Duration::from_secs(10).as_nanos() as u64,
    });
    api.call(
        &format!("CONSUMER.CREATE.{stream}.{name}"),
        json!({ "stream_name": stream, "config": config }),
        QUICKLY,
    )
    .await?;
    Ok(format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}"))
}
