//! A record as a NATS message. Its operations are in a header, so that hubs can follow the log without the bodies.

use async_nats::header::NATS_EXPECTED_STREAM;
use async_nats::{HeaderMap, Message, Subject};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::FutureExt;

use super::api::{Api, Error};
use crate::store::jetstream::index::record::{self, Logged, Mark, Record};

/// The subjects of the records that have a body, and of those that have none.
pub(super) const WITH_BODY: &str = "log.body";
pub(super) const BARE: &str = "log.bare";

const RECORD_HEADER: &str = "Bhub-Record";

/// JetStream gives the length of a payload here when it leaves the payload out.
const SIZE_HEADER: &str = "Nats-Msg-Size";

/// About what JetStream stores with a message, beside the record and the body.
const OVERHEAD: usize = 128;

/// The room in a message for the headers, and the most that a body takes.
pub(super) const HEADER_ROOM: usize = 48 << 10;
const LARGEST_BODY: usize = 64 << 10;

/// The most bytes of operations in a record. One operation may take it up to 12 KiB past this, and base64 adds a third.
pub(crate) const OPS_PER_RECORD: usize = 20 << 10;

/// On a slow path, all else waits for a message of this size.
pub(super) fn largest_payload(api: &Api) -> usize {
    api.nats.client.max_payload().saturating_sub(HEADER_ROOM).clamp(4096, LARGEST_BODY)
}

/// Publishes records. JetStream's acknowledgements go to the follower, which passes the refusals on.
pub(crate) struct Publisher {
    pub(crate) api: Api,
    acknowledgements: Subject,
    subjects: [Subject; 2],
}

impl Publisher {
    pub(super) fn new(api: Api, acknowledgements: Subject) -> Self {
        let subjects = [BARE, WITH_BODY].map(|subject| api.names.subject(subject).into());
        Self { api, acknowledgements, subjects }
    }

    pub(crate) fn largest_body(&self) -> usize {
        largest_payload(&self.api)
    }

    /// It never waits. A record that cannot go now is dropped, and its writer sends it again.
    pub(crate) fn publish(&self, record: &Record, body: &Bytes) {
        if self.api.nats.is_connected() {
            let mut headers = HeaderMap::new();
            headers.insert(RECORD_HEADER, BASE64_STANDARD.encode(record::encode(record)));
            headers.insert(NATS_EXPECTED_STREAM, self.api.names.log.as_str());
            let (subject, reply) =
                (self.subjects[usize::from(!body.is_empty())].clone(), self.acknowledgements.clone());
            let publishing =
                self.api.nats.client.publish_with_reply_and_headers(subject, reply, headers, body.clone());
            tokio::task::unconstrained(publishing).now_or_never();
        }
    }
}

/// Reads a consumer's message, and gives with it the consumer's own count of messages. `None` for any other.
pub(super) fn parse(message: &Message) -> Option<Result<(u64, Logged), Error>> {
    // The reply subject is `$JS.ACK.STREAM.CONSUMER.DELIVERIES.STREAM_SEQ.CONSUMER_SEQ.TIME.PENDING`. A longer form
    // has a domain and an account before the stream.
    let tokens = Vec::from_iter(message.reply.as_ref()?.strip_prefix("$JS.ACK.")?.split('.'));
    let number =
        |index: usize| tokens.get(if tokens.len() > 7 { index + 2 } else { index })?.parse::<u64>().ok();
    let (mark, count) = (Mark { position: number(3)?, nanoseconds: number(5)? }, number(4)?);
    let header = |name| {
        message.headers.as_ref().and_then(|headers| headers.get(name)).map_or("", |value| value.as_str())
    };
    let (text, body) = (header(RECORD_HEADER), header(SIZE_HEADER).parse::<u32>().unwrap_or(0));
    let record =
        record::decode(&BASE64_STANDARD.decode(text).unwrap_or_default()).map_err(Error::later_format);
    let size = (text.len() + OVERHEAD) as u64 + u64::from(body);
    Some(record.map(|record: Option<Record>| {
        (count, Logged { mark, size, has_body: body > 0, record: record.filter(Record::is_sound) })
    }))
}
