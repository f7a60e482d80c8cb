//! Checks that NATS can keep mail, and finds or makes the cluster's two streams.

use async_nats::header::NATS_EXPECTED_STREAM;
use async_nats::{HeaderMap, Request};
use serde_json::{Value, json};

use super::api::{Api, Error, Kind, PATIENTLY, QUICKLY, code};
use super::log::{BARE, HEADER_ROOM, WITH_BODY};
use super::snapshots;
use crate::printable::Printable;
use crate::store::jetstream::index::record::FORMAT;
use crate::store::settings::Settings;

/// The keys in a stream's metadata that mark it as a cluster's.
const PREFIX_KEY: &str = "bhub.prefix";
const FORMAT_KEY: &str = "bhub.format";

/// The least that is worth reserving for the log.
const SMALLEST_LOG: u64 = 8 << 20;

const START_AFRESH: &str = "restore it, or delete the other stream too to start with no mail";

/// What a hub wants of the streams.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub(crate) replicas: u8,
    pub(crate) settings: Settings,
}

/// The log's stream at one moment.
#[derive(Clone)]
pub(crate) struct LogInfo {
    /// While it stays the same, so does the stream. A change proves nothing: before NATS 2.15, a server that has
    /// restarted gives its own time.
    pub(crate) created: String,
    pub(crate) max_bytes: u64,
    pub(crate) last_seq: u64,
}

impl Wanted {
    /// Half as much again as the mail counts is for bodies that are partly done. The rest is for two snapshots, and for
    /// what awaits deletion.
    fn max_bytes(&self) -> u64 {
        2 * self.settings.total_size as u64 + 1024 * self.settings.mailboxes as u64 + (400 << 20)
    }
}

impl From<&Value> for LogInfo {
    fn from(info: &Value) -> Self {
        Self {
            created: info["created"].to_string(),
            max_bytes: info["config"]["max_bytes"].as_u64().filter(|&bytes| bytes > 0).unwrap_or(1 << 60),
            last_seq: info["state"]["last_seq"].as_u64().unwrap_or(0),
        }
    }
}

pub(super) fn check_server(api: &Api) -> Result<(), Error> {
    let server = api.nats.client.server_info();
    if !api.nats.is_connected() {
        Err(Error::unreachable())
    } else if !api.nats.client.is_server_compatible(2, 11, 0) {
        Err(Error::setup(format!(
            "NATS is version {}, and mailboxes need 2.11 or later; upgrade nats-server",
            Printable(server.version)
        )))
    } else if server.max_payload < HEADER_ROOM + (16 << 10) {
        Err(Error::setup(format!(
            "NATS has a max_payload of {} bytes; mailboxes need 64KB or more",
            server.max_payload
        )))
    } else {
        Ok(())
    }
}

/// Gives the log's stream once both are there and are this cluster's. With `create`, it makes them if there is no
/// mail yet.
pub(super) async fn find(api: &Api, create: Option<Wanted>) -> Result<LogInfo, Error> {
    let names = &*api.names;
    let (log, snapshots) = tokio::try_join!(info(api, &names.log), info(api, &names.snapshots))?;
    // The other hubs may be making them at this moment, so it is no fault that one is missing beside an empty one.
    let is_used = [&log, &snapshots].into_iter().flatten().any(|info| LogInfo::from(info).last_seq > 0);
    match (&log, &snapshots, create) {
        (Some(log), Some(_), _) => Ok(log.into()),
        (_, _, Some(wanted)) if !is_used => {
            make(api, &names.snapshots, "snapshot.*", wanted, None).await?;
            make(api, &names.log, "log.*", wanted, Some(wanted.max_bytes())).await?;
            let log = info(api, &names.log)
                .await?
                .ok_or_else(|| Error::away("JetStream is still making the stream"))?;
            Ok((&log).into())
        }
        (None, None, _) => Err(Error::setup(format!(
            "JetStream has no stream {}; restore it, or start a hub to begin with no mail",
            names.log
        ))),
        _ => {
            let name = if log.is_none() { &names.log } else { &names.snapshots };
            match info(api, name).await? {
                Some(_) => Err(Error::away("JetStream is still making the stream")),
                None => Err(Error::setup(format!("the stream {name} is gone; {START_AFRESH}"))),
            }
        }
    }
}

/// `None` if there is no such stream. One that is not this cluster's is an error.
async fn info(api: &Api, name: &str) -> Result<Option<Value>, Error> {
    let info = match api.call(&format!("STREAM.INFO.{name}"), Value::Null, QUICKLY).await {
        Err(error) if error.is(&[code::NO_STREAM]) => return Ok(None),
        Err(error) if error.is(&[code::OFF_FOR_ACCOUNT]) => {
            return Err(Error::setup(
                "JetStream is off for this hub's NATS account; give the account `jetstream: enabled`",
            ));
        }
        Err(error)
            if error.is(&[code::OFF])
                || (error.kind == Kind::NoResponders && !api.nats.client.server_info().jetstream) =>
        {
            return Err(Error::setup(
                "JetStream is off in NATS; start nats-server with -js, or give its config a `jetstream` block",
            ));
        }
        answer => answer?,
    };
    let config = &info["config"];
    let drops_messages =
        ["max_age", "max_msgs", "max_msgs_per_subject"].iter().any(|limit| config[limit].as_i64() > Some(0));
    if config["metadata"][PREFIX_KEY] != api.names.prefix {
        Err(Error::setup(format!(
            "JetStream has a stream {name} that is not this cluster's, and it is left as it is; set another prefix in [cluster]"
        )))
    } else if let Some(format) =
        config["metadata"][FORMAT_KEY].as_str().filter(|format| format.parse() != Ok(FORMAT))
    {
        Err(Error::later_format(Printable(format)))
    } else if drops_messages || config["discard"] != "new" || config["retention"] != "limits" {
        Err(Error::setup(format!(
            "the stream {name} has been changed so that it would drop mail; give it `discard: new`, and no limit on age or on the number of messages"
        )))
    } else {
        Ok(Some(info))
    }
}

/// Makes a stream, unless another hub just has. It reserves `max_bytes`, or as large a part of that as JetStream has.
async fn make(
    api: &Api,
    name: &str,
    subjects: &str,
    wanted: Wanted,
    mut max_bytes: Option<u64>,
) -> Result<(), Error> {
    let subjects = api.names.subject(subjects);
    loop {
        let config = json!({
            "name": name,
            "description": "The mail of a bhub cluster. Its hubs look after this stream.",
            "subjects": [subjects],
            "storage": "file",
            "num_replicas": wanted.replicas,
            "discard": "new",
            "max_bytes": max_bytes.map_or(-1, |bytes| bytes as i64),
            "allow_direct": true,
            "metadata": { PREFIX_KEY: api.names.prefix, FORMAT_KEY: FORMAT.to_string() },
        });
        let Err(error) = api.call(&format!("STREAM.CREATE.{name}"), config, 3 * QUICKLY).await else {
            return Ok(());
        };
        let lacks_room = error.is(&[code::NO_STORAGE, code::OVER_ACCOUNT_LIMIT, code::OVER_STREAM_LIMIT])
            || (error.is(&[code::NO_PLACEMENT]) && error.text.contains("insufficient storage"));
        let advice = match max_bytes {
            _ if error.is(&[code::NAME_IN_USE]) => return info(api, name).await.map(drop),
            None if error.is(&[code::MAX_BYTES_REQUIRED]) => {
                max_bytes = Some(wanted.max_bytes() / 4);
                continue;
            }
            Some(bytes) if lacks_room && bytes / 2 >= SMALLEST_LOG => {
                max_bytes = Some(bytes / 2);
                continue;
            }
            // NATS checks the room before the name, so another hub may just have taken it for this stream.
            _ if lacks_room && info(api, name).await?.is_some() => return Ok(()),
            _ if lacks_room => "give JetStream more room (max_file_store, or the account's max_file)",
            _ if error.is(&[code::NOT_CLUSTERED, code::NO_LIMITS_FOR_REPLICAS]) => {
                "run three NATS servers, or set replicas = 1 in [mailbox]"
            }
            _ if error.is(&[code::SUBJECTS_OVERLAP]) => {
                "that stream is left as it is, so set another prefix in [cluster]"
            }
            _ if error.is(&[code::TOO_MANY_STREAMS]) => "let the NATS account have two more streams",
            _ if error.is(&[code::NO_PLACEMENT]) => {
                let replicas = wanted.replicas;
                let text = format!(
                    "{}; start {replicas} NATS servers with JetStream, or lower replicas in [mailbox]",
                    error.text
                );
                return Err(Error { text, ..error });
            }
            _ => return Err(error),
        };
        return Err(Error::setup(format!(
            "cannot make the stream {name} for {subjects}: {}; {advice}",
            error.text
        )));
    }
}

/// Uses each subject that is needed only later, in a way that changes nothing, so that a denial shows at the start.
pub(super) async fn check_permissions(api: &Api) -> Result<(), Error> {
    let (log, snapshots) = (&api.names.log, &api.names.snapshots);
    // No message has this number or this subject. A purge whose request is not JSON would delete everything.
    let (by_number, by_subject) =
        (json!({ "seq": 1_u64 << 62 }), json!({ "filter": api.names.subject("none") }));
    // NATS refuses this. Asked to delete a message past the end, some versions reset the stream's replicas.
    let malformed = json!({ "seq": "none" });
    let calls = [
        ("STREAM.MSG.GET", &by_number),
        ("DIRECT.GET", &by_number),
        ("STREAM.MSG.DELETE", &malformed),
        ("STREAM.PURGE", &by_subject),
    ];
    let calls = [log, snapshots].into_iter().flat_map(|stream| {
        calls.map(|(call, request)| {
            (format!("$JS.API.{call}.{stream}"), Request::new().payload(request.to_string().into()))
        })
    });
    let mut for_no_stream = HeaderMap::new();
    for_no_stream.insert(NATS_EXPECTED_STREAM, "-");
    let messages = [BARE, WITH_BODY, snapshots::PART, snapshots::HEAD]
        .map(|subject| (api.names.subject(subject), Request::new().headers(for_no_stream.clone())));
    let probes = calls.chain(messages).map(|(subject, request)| api.request(subject, request, QUICKLY));
    let answers = futures_util::future::join_all(probes).await;
    answers.into_iter().filter_map(Result::err).find(Error::needs_operator).map_or(Ok(()), Err)
}

/// Raises the streams' replicas, and the log's room, to what is wanted. It lowers neither, and logs what it cannot do.
pub(crate) async fn grow(api: &Api, wanted: Wanted) -> Result<LogInfo, Error> {
    let replicas = u64::from(wanted.replicas);
    for (name, key, value) in [
        (&api.names.snapshots, "num_replicas", replicas),
        (&api.names.log, "num_replicas", replicas),
        (&api.names.log, "max_bytes", wanted.max_bytes()),
    ] {
        let Some(mut config) = info(api, name).await?.map(|mut info| info["config"].take()) else { continue };
        match config[key].as_u64() {
            Some(has) if has < value => {
                config[key] = value.into();
                match api.call(&format!("STREAM.UPDATE.{name}"), config, PATIENTLY).await {
                    Ok(_) => tracing::info!("raised {key} of the stream {name} from {has} to {value}"),
                    Err(Error { text, .. }) => tracing::warn!(
                        "the stream {name} has {key} {has}, and [mailbox] calls for {value}; {text}"
                    ),
                }
            }
            Some(has) if has > value && key == "num_replicas" => {
                tracing::warn!(
                    "the stream {name} keeps its {has} replicas; to have {value}, use `nats stream edit`"
                );
            }
            _ => {}
        }
    }
    find(api, None).await
}
