//! The hub, and what its clients know of each other.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use bhub::{Address, Client, ClientId, Key};
use tokio::time::Instant;

use crate::support::{Authority, Daemon, Site, WEB};
use crate::tally::Tally;

pub struct Fixture {
    pub hub: Daemon,
    pub authority: Authority,
    pub tally: Tally,
    /// Those who account for all that they are sent.
    pub talkers: Directory,
    /// The talkers that have not begun to leave.
    pub staying: RefCell<HashSet<Address>>,
    /// The same, by group.
    pub rooms: RefCell<HashMap<String, HashSet<ClientId>>>,
    /// Those who never read.
    pub stallers: Directory,
    /// Those who read in fits, and to whom many send large messages that wait.
    pub collectors: Directory,
    end: Instant,
}

/// Listeners for TLS, for WebSocket over TLS, and for Spot. It ends inside `[limits]`.
pub fn config() -> String {
    format!(
        "[[listen]]\naddress = '127.0.0.1:0'\n[[listen]]\naddress = '127.0.0.1:0'\nprotocol = 'websocket'\n\
         {WEB}spot = true\n[tls]\ncert = 'server.pem'\nkey = 'server.key'\n[limits]\nstall_timeout = 20\n"
    )
}

impl Fixture {
    pub async fn start(duration: Duration) -> Self {
        let authority = Authority::new();
        let site = Site::with_certificate(&authority.issue("localhost"), &authority.pem());
        site.write("bhub.toml", config());
        let (hub, end) = (site.start().await, Instant::now() + duration);
        Self {
            hub,
            authority,
            tally: Tally::default(),
            talkers: Directory::default(),
            staying: RefCell::default(),
            rooms: RefCell::default(),
            stallers: Directory::default(),
            collectors: Directory::default(),
            end,
        }
    }

    pub fn goes_on(&self) -> bool {
        Instant::now() < self.end
    }

    /// A moment this many seconds from now, or the end of the soak.
    pub fn within(&self, seconds: Range<u64>) -> Instant {
        self.end.min(
            Instant::now() + Duration::from_millis(fastrand::u64(1000 * seconds.start..1000 * seconds.end)),
        )
    }

    pub async fn pause(&self, seconds: Range<u64>) {
        tokio::time::sleep_until(self.within(seconds)).await;
    }

    /// Half have a key, a quarter use WebSocket, and a tenth speak JSON.
    pub async fn connect(&self) -> Client {
        let mut builder = self.hub.builder().inbox_limit(256 << 10);
        if fastrand::bool() {
            builder = builder.key(&Key::generate());
        }
        if fastrand::u8(..10) == 0 {
            builder = builder.encoding(bhub::protocol::Encoding::Json);
        }
        let web = format!("wss://localhost:{}", self.hub.addresses[1].port());
        self.tally.count("connections by the library");
        builder.connect(&if fastrand::u8(..4) == 0 { web } else { self.hub.address() }).await.unwrap()
    }
}

/// Addresses, of which any may have gone stale by the time that it is used.
#[derive(Default)]
pub struct Directory(RefCell<Vec<Address>>);

impl Directory {
    pub fn add(&self, address: &Address) {
        self.0.borrow_mut().push(address.clone());
    }

    pub fn remove(&self, address: &Address) {
        self.0.borrow_mut().retain(|listed| listed != address);
    }

    pub fn any(&self) -> Option<Address> {
        fastrand::choice(&*self.0.borrow()).cloned()
    }
}
