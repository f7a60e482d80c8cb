//! What the load says to each kind of server.

use ciborium::{Value, cbor};

use crate::hubs::Kind;

/// Where this stands in a kept message, the sender writes a new id each time.
pub const ID_PLACEHOLDER: &[u8; 16] = b"<<message's id>>";

/// The part that a connection plays.
#[derive(Clone, Copy)]
pub enum Role {
    Sender,
    /// It receives on this channel.
    Recipient(usize),
    /// It sends requests, replies or kept messages, and gets what is for it on this channel.
    Peer(usize),
}

impl Kind {
    /// What a new connection says first. The last answer is `IR` from bhub, and `PONG` from the others.
    pub fn greeting(self, role: Role) -> Vec<u8> {
        const CONNECT: &str = "CONNECT {\"verbose\":false}";
        match (self, role) {
            (Self::Bhub, Role::Peer(_)) => {
                [frame("hi", cbor!({})), frame("op", cbor!({ "req" => true })), frame("ir", cbor!({}))]
                    .concat()
            }
            (Self::Bhub, _) => frame("ir", cbor!({})),
            (Self::Nats, Role::Sender) => format!("{CONNECT}\r\nPING\r\n").into(),
            (Self::Nats, Role::Recipient(channel) | Role::Peer(channel)) => {
                format!("{CONNECT}\r\nSUB c{channel:04} 1\r\nPING\r\n").into()
            }
            (Self::Redis, Role::Sender) => "PING\r\n".into(),
            (Self::Redis, Role::Recipient(channel)) => format!("SUBSCRIBE c{channel:04}\r\nPING\r\n").into(),
            // Only in version 3 of its protocol may a subscriber give other commands.
            (Self::Redis, Role::Peer(channel)) => {
                format!("HELLO 3\r\nSUBSCRIBE c{channel:04}\r\nPING\r\n").into()
            }
        }
    }

    /// One message to a channel, whose members have these ids.
    pub fn publish(self, channel: usize, ids: &[u64], payload: &[u8]) -> Vec<u8> {
        match self {
            Self::Bhub => frame("rr", cbor!({ "dst" => ids, "msg" => Value::Bytes(payload.into()) })),
            Self::Nats => nats_publish(&format!("c{channel:04}"), payload),
            Self::Redis => redis_command(&[b"PUBLISH", format!("c{channel:04}").as_bytes(), payload]),
        }
    }

    /// A request and its reply, between peers that have these channels and ids.
    pub fn call(self, caller: (usize, u64), worker: (usize, u64), payload: &[u8]) -> [Vec<u8>; 2] {
        let (id, message) = (Value::Bytes(vec![1; 16]), Value::Bytes(payload.into()));
        match self {
            Self::Bhub => [
                cbor!({ "dst" => worker.1.to_string(), "mid" => id, "flg" => 12, "ttl" => 10_000, "laz" => true, "msg" => message }),
                cbor!({ "dst" => caller.1.to_string(), "mid" => id, "flg" => 5, "laz" => true, "msg" => message }),
            ]
            .map(|body| frame("ms", body)),
            Self::Nats => [
                nats_publish(&format!("c{:04} c{:04}", worker.0, caller.0), payload),
                self.publish(caller.0, &[], payload),
            ],
            Self::Redis => [worker, caller].map(|(channel, _)| self.publish(channel, &[], payload)),
        }
    }

    /// A message for the disk from the peer on channel 0, and bytes that occur once in each receipt for success.
    pub fn keep(self, store: &str, payload: &[u8]) -> (Vec<u8>, &'static [u8]) {
        let (id, message) = (Value::Bytes(ID_PLACEHOLDER.into()), Value::Bytes(payload.into()));
        match self {
            Self::Bhub => (
                frame("ks", cbor!({ "dst" => store, "mid" => id, "flg" => 4, "msg" => message })),
                b"\x63sta\x00",
            ),
            Self::Nats => (nats_publish(&format!("{store} c0000"), payload), b"{\"stream\":"),
            Self::Redis => (redis_command(&[b"XADD", store.as_bytes(), b"*", b"m", payload]), b"$"),
        }
    }
}

pub fn nats_publish(subjects: &str, payload: &[u8]) -> Vec<u8> {
    [format!("PUB {subjects} {}\r\n", payload.len()).as_bytes(), payload, b"\r\n"].concat()
}

fn redis_command(words: &[&[u8]]) -> Vec<u8> {
    let strings =
        words.iter().flat_map(|word| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    format!("*{}\r\n", words.len()).bytes().chain(strings).collect()
}

fn frame(command: &str, body: Result<Value, ciborium::value::Error>) -> Vec<u8> {
    let frame = body.and_then(|body| cbor!({ "bhubver" => 1, "id" => 100_000, command => body }));
    let mut bytes = Vec::new();
    ciborium::into_writer(&frame.expect("it is plain data"), &mut bytes).expect("a Vec takes every write");
    bytes
}
