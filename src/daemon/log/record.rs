//! An event with its values copied out, so that another thread can write it.

use std::fmt;
use std::time::SystemTime;

use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata};

use crate::printable::Printable;

pub(super) struct Record {
    pub(super) metadata: &'static Metadata<'static>,
    pub(super) time: SystemTime,
    /// One for each of the metadata's fields: a number, text with no control characters, or null.
    pub(super) values: Vec<Value>,
}

impl Record {
    pub(super) fn of(event: &Event<'_>) -> Self {
        let metadata = event.metadata();
        let mut record =
            Self { metadata, time: SystemTime::now(), values: vec![Value::Null; metadata.fields().len()] };
        event.record(&mut record);
        record
    }

    pub(super) fn level(&self) -> Level {
        *self.metadata.level()
    }

    pub(super) fn message(&self) -> &str {
        self.fields()
            .find(|(name, _)| *name == "message")
            .and_then(|(_, text)| text.as_str())
            .unwrap_or_default()
    }

    pub(super) fn fields(&self) -> impl Iterator<Item = (&'static str, &Value)> {
        self.metadata
            .fields()
            .iter()
            .map(|field| field.name())
            .zip(&self.values)
            .filter(|(_, value)| !value.is_null())
    }

    fn set(&mut self, field: &Field, value: Value) {
        if let Some(admit) = self.values.get_mut(field.index()) {
            *admit = value;
        }
    }
}

impl Visit for Record {
    fn record_u64(&mut self, field: &Field, number: u64) {
        self.set(field, number.into());
    }

    fn record_str(&mut self, field: &Field, text: &str) {
        self.set(field, Printable(text).to_string().into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}
