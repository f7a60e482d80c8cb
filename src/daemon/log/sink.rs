//! Where the log goes: the journal with native fields, or stderr as text or JSON.

use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write};

use serde_json::{Map, Value};
use tracing::{Dispatch, Event, Level};
use tracing_journald::{Priority, PriorityMappings};
use tracing_subscriber::layer::SubscriberExt;

use super::record::Record;
use crate::daemon::config::LogFormat;

pub(super) enum Sink {
    Journal(Dispatch),
    /// Stderr is the journal, but its native socket is out of reach.
    JournalStream,
    Text {
        colour: bool,
    },
    Json,
}

impl Sink {
    pub(super) fn new(format: LogFormat) -> Self {
        match format {
            _ if stderr_is_journal() => journal().map_or(Self::JournalStream, Self::Journal),
            LogFormat::Text => {
                Self::Text { colour: io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none() }
            }
            LogFormat::Json => Self::Json,
        }
    }

    pub(super) fn write(&self, records: &[Record]) {
        let mut lines = String::new();
        for record in records {
            let (level, message) = (record.level(), record.message());
            let time = humantime::format_rfc3339_millis(record.time);
            let (priority, colour) = match level {
                Level::ERROR => (3, 31),
                Level::WARN => (4, 33),
                Level::INFO => (6, 32),
                _ => (7, 34),
            };
            let _a_string_takes_every_write = match self {
                Self::Journal(journal) => {
                    replay(record, journal);
                    Ok(())
                }
                Self::JournalStream => writeln!(lines, "<{priority}>{message}"),
                Self::Text { colour: true } => {
                    writeln!(lines, "{time} \x1b[{colour}m{level:>5}\x1b[0m {message}")
                }
                Self::Text { colour: false } => writeln!(lines, "{time} {level:>5} {message}"),
                Self::Json => {
                    let mut object: Map<_, _> =
                        record.fields().map(|(name, value)| (name.into(), value.clone())).collect();
                    object.insert("time".into(), time.to_string().into());
                    object.insert("level".into(), level.as_str().to_ascii_lowercase().into());
                    writeln!(lines, "{}", Value::Object(object))
                }
            };
        }
        let _nowhere_else_to_say_it = io::stderr().write_all(lines.as_bytes());
    }
}

/// systemd names the stream by device and inode, since children inherit the variable but may
/// have their stderr sent elsewhere (systemd.exec(5)).
fn stderr_is_journal() -> bool {
    let own = rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

fn journal() -> io::Result<Dispatch> {
    let priorities =
        PriorityMappings { info: Priority::Informational, debug: Priority::Debug, ..PriorityMappings::new() };
    let layer = tracing_journald::layer()?.with_field_prefix(None).with_priority_mappings(priorities);
    Ok(Dispatch::new(tracing_subscriber::registry().with(layer)))
}

/// Has the event happen again, for this subscriber alone.
fn replay(record: &Record, subscriber: &Dispatch) {
    let texts: Vec<Option<String>> = (record.values.iter())
        .map(|value| match value {
            Value::Null => None,
            Value::String(text) => Some(text.clone()),
            number => Some(number.to_string()),
        })
        .collect();
    let values: Vec<_> =
        texts.iter().map(|text| text.as_ref().map(|text| text as &dyn tracing::Value)).collect();
    subscriber.event(&Event::new(record.metadata, &record.metadata.fields().value_set_all(&values)));
}
