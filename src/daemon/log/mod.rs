//! The log. Events are queued where they happen and written by a thread of their own, so a slow
//! journal or a full pipe never holds up a client.

mod flood;
mod record;
mod sink;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::config::LogFormat;
use flood::Floods;
use record::Record;
use sink::Sink;

/// Records past this many waiting are counted and dropped.
const LONGEST_QUEUE: usize = 8192;

/// After writing, the thread rests this long, so that a busy hub wakes it seldom.
const REST: Duration = Duration::from_millis(10);

static LEVEL: RwLock<Level> = RwLock::new(Level::INFO);
static QUEUE: LazyLock<Mutex<Queue>> = LazyLock::new(Mutex::default);
static CHANGED: Condvar = Condvar::new();

#[derive(Default)]
struct Queue {
    records: Vec<Record>,
    dropped: u64,
    floods: Floods,
    closing: bool,
    closed: bool,
}

/// Writes out what is queued when it is dropped, for two seconds at most.
pub(super) struct Log;

pub(super) fn start(level: Level, format: LogFormat) -> Log {
    set_level(level);
    let subscribed = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Enqueue));
    let writer = std::thread::Builder::new().name("bhd-log".into()).spawn(move || write(&Sink::new(format)));
    if let Some(error) =
        subscribed.err().map(|error| error.to_string()).or(writer.err().map(|error| error.to_string()))
    {
        eprintln!("bhd: cannot start the log: {error}");
    }
    Log
}

pub(super) fn set_level(level: Level) {
    *LEVEL.write() = level;
}

impl Drop for Log {
    fn drop(&mut self) {
        let mut queue = QUEUE.lock();
        queue.closing = true;
        CHANGED.notify_all();
        CHANGED.wait_while_for(&mut queue, |queue| !queue.closed, Duration::from_secs(2));
    }
}

struct Enqueue;

impl<S: Subscriber> Layer<S> for Enqueue {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        // What other crates log has not been checked for payloads and secrets.
        if metadata.is_event() && metadata.target().starts_with("bhub") {
            Interest::sometimes()
        } else {
            Interest::never()
        }
    }

    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        *metadata.level() <= *LEVEL.read()
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let record = Record::of(event);
        let own = event.metadata().target() == module_path!();
        let mut queue = QUEUE.lock();
        let record = if own { Some(record) } else { queue.floods.admit(record) };
        if queue.records.len() < LONGEST_QUEUE || own {
            queue.records.extend(record);
        } else {
            queue.dropped += u64::from(record.is_some());
        }
        CHANGED.notify_all();
    }
}

fn write(sink: &Sink) {
    loop {
        let mut queue = QUEUE.lock();
        if queue.records.is_empty() && !queue.closing {
            match queue.floods.next_summary() {
                Some(due) => drop(CHANGED.wait_until(&mut queue, due)),
                None => CHANGED.wait(&mut queue),
            }
        }
        let closing = queue.closing;
        let (summaries, dropped) =
            (queue.floods.summaries(Instant::now(), closing), std::mem::take(&mut queue.dropped));
        drop(queue);

        for (suppressed, last) in summaries {
            let text = format!("{suppressed} more lines like this were left out: {}", last.message());
            if last.level() <= Level::WARN {
                tracing::warn!(suppressed, "{text}")
            } else {
                tracing::info!(suppressed, "{text}")
            }
        }
        if dropped > 0 {
            tracing::warn!(dropped, "{dropped} lines were lost, because the log was not read fast enough");
        }
        let records = std::mem::take(&mut QUEUE.lock().records);
        sink.write(&records);

        if closing {
            QUEUE.lock().closed = true;
            CHANGED.notify_all();
            return;
        }
        std::thread::sleep(REST);
    }
}
