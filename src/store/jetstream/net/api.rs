//! Requests to JetStream, the names that they use, and what their errors mean.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_nats::header::NATS_TIME_STAMP;
use async_nats::{HeaderMap, Message, Request, RequestErrorKind, StatusCode};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::read_limit::ReadLimit;
use crate::nats::Nats;
use crate::printable::Printable;
use crate::store::jetstream::index::record::Mark;

/// How long JetStream has to answer. It says nothing while it elects a leader.
pub(crate) const QUICKLY: Duration = Duration::from_secs(1);
pub(crate) const PATIENTLY: Duration = Duration::from_secs(10);

/// The codes of JetStream's errors, from `server/errors.json` in nats-io/nats-server.
pub(crate) mod code {
    pub(crate) const OVER_ACCOUNT_LIMIT: u64 = 10002;
    pub(crate) const NO_PLACEMENT: u64 = 10005;
    pub(crate) const OVER_SERVER_LIMIT: u64 = 10023;
    pub(crate) const TOO_MANY_STREAMS: u64 = 10027;
    pub(crate) const NO_MESSAGE: u64 = 10037;
    pub(crate) const OFF_FOR_ACCOUNT: u64 = 10039;
    pub(crate) const NO_SUCH_SEQUENCE: u64 = 10043;
    pub(crate) const NO_STORAGE: u64 = 10047;
    pub(crate) const DELETE_FAILED: u64 = 10057;
    pub(crate) const NAME_IN_USE: u64 = 10058;
    pub(crate) const NO_STREAM: u64 = 10059;
    pub(crate) const SUBJECTS_OVERLAP: u64 = 10065;
    pub(crate) const NOT_CLUSTERED: u64 = 10074;
    pub(crate) const OFF: u64 = 10076;
    pub(crate) const STORE_FAILED: u64 = 10077;
    pub(crate) const MAX_BYTES_REQUIRED: u64 = 10113;
    pub(crate) const NO_LIMITS_FOR_REPLICAS: u64 = 10120;
    pub(crate) const OVER_STREAM_LIMIT: u64 = 10122;
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Error {
    pub(crate) kind: Kind,
    pub(crate) text: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    /// It may pass by itself.
    Away,
    /// The server that has answered lacks messages that were in the stream.
    Behind,
    /// Another record is where the index has one.
    Replaced,
    /// There is no connection to NATS.
    Unreachable,
    /// Nothing listens on the subject.
    NoResponders,
    /// JetStream has answered with this code.
    Refused(u64),
    /// NATS has denied a subject.
    Denied,
    /// Anything else that the operator must mend.
    Setup,
}

impl Error {
    pub(crate) fn away(text: impl fmt::Display) -> Self {
        Self { kind: Kind::Away, text: text.to_string() }
    }

    pub(crate) fn setup(text: impl Into<String>) -> Self {
        Self { kind: Kind::Setup, text: text.into() }
    }

    pub(crate) fn unreachable() -> Self {
        Self { kind: Kind::Unreachable, text: "NATS cannot be reached".into() }
    }

    /// Whether it says no more than that there is no answer.
    pub(crate) fn is_silence(&self) -> bool {
        matches!(self.kind, Kind::Away | Kind::Behind | Kind::Unreachable | Kind::NoResponders)
    }

    pub(crate) fn needs_operator(&self) -> bool {
        matches!(self.kind, Kind::Denied | Kind::Setup)
    }

    pub(crate) fn is(&self, codes: &[u64]) -> bool {
        matches!(self.kind, Kind::Refused(code) if codes.contains(&code))
    }

    pub(super) fn replaced() -> Self {
        Self { kind: Kind::Replaced, ..Self::away("the stream has been replaced") }
    }

    pub(super) fn behind() -> Self {
        Self { kind: Kind::Behind, text: "JetStream's leader lacks the latest messages".into() }
    }

    /// Whether JetStream has refused a message for want of room.
    pub(crate) fn is_full(&self) -> bool {
        self.is(&[code::STORE_FAILED, code::OVER_ACCOUNT_LIMIT, code::OVER_SERVER_LIMIT])
    }

    fn no_responders() -> Self {
        Self { kind: Kind::NoResponders, text: "JetStream is not there, or has no leader".into() }
    }

    pub(crate) fn later_format(format: impl fmt::Display) -> Self {
        Self::setup(format!(
            "the mail in JetStream has format {format}, which this bhd cannot read; upgrade it"
        ))
    }
}

/// The streams and subjects of one cluster. They hold its prefix, and nothing from a client.
pub(crate) struct Names {
    pub(crate) prefix: String,
    pub(crate) log: String,
    pub(crate) snapshots: String,
}

impl Names {
    pub(crate) fn new(prefix: &str) -> Self {
        let log = format!("{}_mail", prefix.replace('.', "_"));
        Self { prefix: prefix.into(), snapshots: format!("{log}_index"), log }
    }

    pub(crate) fn subject(&self, rest: &str) -> String {
        format!("{}.mail.{rest}", self.prefix)
    }
}

#[derive(Clone)]
pub(crate) struct Api {
    pub(crate) nats: Nats,
    pub(crate) names: Arc<Names>,
    reads: Arc<ReadLimit>,
}

/// The JSON of an answer, or the error in it.
pub(crate) fn parse(answer: &Message) -> Result<Value, Error> {
    if answer.status == Some(StatusCode::NO_RESPONDERS) {
        return Err(Error::no_responders());
    }
    let value: Value =
        serde_json::from_slice(&answer.payload).map_err(|_| Error::away("JetStream's answer is not JSON"))?;
    let Some(error) = value.get("error") else { return Ok(value) };
    let mut error = Error {
        kind: Kind::Refused(error["err_code"].as_u64().unwrap_or(0)),
        text: format!("JetStream says: {}", Printable(error["description"].as_str().unwrap_or("error"))),
    };
    if error.is_full() {
        error.text += "; free some of its room, or raise the server's max_file_store, the account's max_file or the stream's max_bytes";
    }
    Err(error)
}

impl Api {
    pub(super) fn new(nats: Nats, names: Arc<Names>) -> Self {
        Self { nats, names, reads: Arc::default() }
    }

    /// Returns when NATS next denies a subject.
    pub(crate) async fn denied(&self) -> Error {
        let text = format!(
            "NATS says: {}; let this hub's user publish and subscribe on {}.>, and publish on $JS.API.>",
            Printable(self.nats.status.next_denial().await),
            self.names.prefix
        );
        Error { kind: Kind::Denied, text }
    }

    pub(crate) async fn request(
        &self,
        subject: String,
        request: Request,
        patience: Duration,
    ) -> Result<Message, Error> {
        if !self.nats.is_connected() {
            return Err(Error::unreachable());
        }
        let silent = || {
            Error::away(
                "JetStream does not answer; more than half of its servers must be up, with JetStream running",
            )
        };
        let asking =
            tokio::time::timeout(patience, self.nats.client.send_request(subject, request.timeout(None)));
        let answer = tokio::select! {
            biased;
            error = self.denied() => return Err(error),
            answer = asking => answer.map_err(|_| silent())?,
        };
        answer.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => Error::no_responders(),
            _ => Error::away(format_args!("NATS: {error}")),
        })
    }

    /// `Value::Null` stands for no payload.
    pub(crate) async fn call(&self, name: &str, request: Value, patience: Duration) -> Result<Value, Error> {
        let payload = if request.is_null() { Bytes::new() } else { request.to_string().into() };
        parse(&self.request(format!("$JS.API.{name}"), Request::new().payload(payload), patience).await?)
    }

    /// Stores a message in this stream and no other, and gives its sequence number.
    pub(crate) async fn store(
        &self,
        stream: &str,
        subject: &str,
        mut headers: HeaderMap,
        payload: Bytes,
    ) -> Result<u64, Error> {
        headers.insert(async_nats::header::NATS_EXPECTED_STREAM, stream);
        let request = Request::new().headers(headers).payload(payload);
        let stored = parse(&self.request(self.names.subject(subject), request, PATIENTLY).await?)?;
        stored["seq"].as_u64().ok_or_else(|| Error::away("JetStream's acknowledgement has no number"))
    }

    /// Asks the stream's leader for a message, and gives its place and payload.
    pub(crate) async fn get(&self, stream: &str, which: Value) -> Result<Option<(Mark, Bytes)>, Error> {
        match self.call(&format!("STREAM.MSG.GET.{stream}"), which, PATIENTLY).await {
            Err(error) if error.is(&[code::NO_MESSAGE]) => Ok(None),
            answer => {
                let message = &answer?["message"];
                let payload = BASE64_STANDARD
                    .decode(message["data"].as_str().unwrap_or_default())
                    .map_err(Error::away)?;
                let mark = Mark {
                    position: message["seq"].as_u64().unwrap_or(0),
                    nanoseconds: message["time"].as_str().and_then(nanoseconds_of).unwrap_or(0),
                };
                Ok(Some((mark, payload.into())))
            }
        }
    }

    /// The payload of a message, or `None` if it has been deleted. Any replica is asked first. It is an error if the
    /// message was stored at another time than `stored_at`.
    async fn read(&self, stream: &str, seq: u64, stored_at: Option<u64>) -> Result<Option<Bytes>, Error> {
        let is_the_one = |time: Option<u64>| stored_at.is_none() || time == stored_at;
        let request = Request::new().payload(json!({ "seq": seq }).to_string().into());
        match self.request(format!("$JS.API.DIRECT.GET.{stream}"), request, 3 * QUICKLY).await {
            Ok(found) if found.status.is_none_or(|status| status == StatusCode::OK) => {
                let time = found.headers.as_ref().and_then(|headers| headers.get(NATS_TIME_STAMP));
                if is_the_one(time.and_then(|time| nanoseconds_of(time.as_str()))) {
                    return Ok(Some(found.payload));
                }
            }
            Err(error) if error.needs_operator() => return Err(error),
            _ => {}
        }
        // Any replica may be behind, the leader too. Only one that has a later message shows that this one is gone.
        match self.get(stream, json!({ "seq": seq, "next_by_subj": self.names.subject(">") })).await? {
            Some((found, _)) if found.position != seq => Ok(None),
            Some((found, payload)) if is_the_one(Some(found.nanoseconds)) => Ok(Some(payload)),
            Some(_) => Err(Error::replaced()),
            None => Err(Error::behind()),
        }
    }

    /// The payloads of these messages, joined. `None` if any is gone.
    async fn read_all(&self, stream: &str, parts: Vec<(u64, Option<u64>)>) -> Result<Option<Bytes>, Error> {
        let reads = futures_util::stream::iter(parts)
            .map(|(seq, stored_at)| self.reads.run(self.read(stream, seq, stored_at)))
            .buffered(8);
        let parts: Option<Vec<Bytes>> = reads.try_collect::<Vec<_>>().await?.into_iter().collect();
        Ok(parts.map(|parts| if let [only] = &parts[..] { only.clone() } else { parts.concat().into() }))
    }

    /// The body in these records. Their times are checked, since a log that has been remade or has lost its end has
    /// other keys' mail at the same positions.
    pub(crate) async fn read_body(&self, parts: &[Mark]) -> Result<Option<Bytes>, Error> {
        let parts = parts.iter().map(|part| (part.position, Some(part.nanoseconds)));
        self.read_all(&self.names.log, parts.collect()).await
    }

    pub(super) async fn read_snapshot(&self, parts: &[u64]) -> Result<Option<Bytes>, Error> {
        self.read_all(&self.names.snapshots, parts.iter().map(|&seq| (seq, None)).collect()).await
    }

    /// Deletes the messages before this sequence number, or only those on one subject.
    pub(crate) async fn purge_below(
        &self,
        stream: &str,
        seq: u64,
        subject: Option<&str>,
    ) -> Result<(), Error> {
        // There are none before 1. JetStream would take 0 to mean all of them, and before NATS 2.14.2 also 1.
        if seq <= 1 {
            return Ok(());
        }
        let mut request = json!({ "seq": seq });
        subject.iter().for_each(|subject| request["filter"] = self.names.subject(subject).into());
        self.call(&format!("STREAM.PURGE.{stream}"), request, PATIENTLY).await.map(drop)
    }

    /// It is no error if the message is gone already.
    pub(crate) async fn delete(&self, stream: &str, seq: u64) -> Result<(), Error> {
        match self
            .call(&format!("STREAM.MSG.DELETE.{stream}"), json!({ "seq": seq, "no_erase": true }), PATIENTLY)
            .await
        {
            Err(error) if error.is(&[code::NO_MESSAGE, code::NO_SUCH_SEQUENCE]) => Ok(()),
            Err(error) if error.is(&[code::DELETE_FAILED]) && error.text.contains("found") => Ok(()),
            answer => answer.map(drop),
        }
    }
}

/// Since 1970, for a time as JetStream writes it.
fn nanoseconds_of(time: &str) -> Option<u64> {
    OffsetDateTime::parse(time, &Rfc3339).ok()?.unix_timestamp_nanos().try_into().ok()
}
