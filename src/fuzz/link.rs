//! Whatever another hub sends, as packets, announcements or records, this one's clients get only
//! whole frames, and it holds nothing once they and the link are gone.

use arbitrary::Arbitrary;
use ciborium::{Value, cbor};
use tokio::time::Instant;

use super::hub::{Few, Step, World, steps};
use super::on_virtual_clock;
use crate::cluster::announcement::Announcement;
use crate::cluster::fragments::Reassembler;
use crate::cluster::stream::{HEADER, Received, Stream};
use crate::protocol::{ClientId, borrowed};

const THEIRS: [ClientId; 2] = [ClientId::new(2_000_000_000_001), ClientId::new(2_000_000_000_002)];

#[derive(Arbitrary, Debug)]
enum Said<'a> {
    Here(Step<'a>),
    Reachable(bool),
    Packet(&'a [u8]),
    Announcement(&'a [u8]),
    Bytes(&'a [u8]),
    /// Behind a correct length.
    Record(&'a [u8]),
    Profile {
        id: Few,
        key: Option<Few>,
        since: Option<u64>,
        reception: Few,
        groups: Vec<Few>,
    },
    Left(Few),
    Mark(u64),
    Seen(u64),
    Backlog(Few, u64),
    Report {
        serial: u8,
        reached: u64,
        failures: Vec<(Few, u8)>,
    },
    Parcel {
        from: Few,
        to: Vec<Few>,
        address: Option<&'a str>,
        flags: u8,
        ids: Vec<Few>,
        times: [u32; 2],
        weight: u64,
        command: Option<&'a [u8]>,
    },
}

pub fn check(input: &[u8]) {
    on_virtual_clock(async {
        let mut world = World::new(1);
        world.allow_forgery();
        let (mut link, mut stream) = (world.link_end(0, 2), Stream::new(1, Instant::now()));
        let mut reassembler = Reassembler::default();
        for said in steps(input) {
            let bytes = match said {
                Said::Here(step) => {
                    world.take(step).await;
                    continue;
                }
                Said::Reachable(reachable) => {
                    link.set_reachable(reachable);
                    continue;
                }
                Said::Packet(packet) => {
                    reassembler
                        .receive(packet.to_vec().into())
                        .iter()
                        .for_each(|packet| check_packet(&mut stream, packet));
                    continue;
                }
                Said::Announcement(bytes) => {
                    check_announcement(bytes);
                    continue;
                }
                Said::Bytes(bytes) => bytes.to_vec(),
                said => framed(&said, &world),
            };
            if link.write(&bytes).is_err() {
                drop(link);
                link = world.link_end(0, 2);
            }
            let _due_or_not = tokio::time::timeout(std::time::Duration::ZERO, link.changed()).await;
        }
        drop(link);
        world.wind_down().await;
        world.end().await;
    });
}

fn check_packet(stream: &mut Stream, packet: &[u8]) {
    let now = Instant::now();
    if stream.room(Instant::now()) > 0 {
        stream.queue(bytes::Bytes::from_static(b"data"), now);
    }
    match stream.receive(packet, now) {
        Received::Data(data) => assert!(data.is_empty() || data == &packet[HEADER..]),
        Received::Reset => *stream = Stream::new(1, now),
        Received::Nothing => {}
    }
    assert!(std::iter::from_fn(|| stream.transmit(now)).take(1000).count() < 1000);
}

fn check_announcement(bytes: &[u8]) {
    if let Some(other) = Announcement::decode(bytes) {
        let objection = Announcement::new(1, "h1".into()).conflict_with(&other);
        assert!(objection.is_none_or(|text| !text.contains(char::is_control)));
        assert_eq!(Announcement::decode(&other.encode()).unwrap().encode(), other.encode());
    }
}

fn framed(said: &Said<'_>, world: &World) -> Vec<u8> {
    let record = record(said, world).unwrap();
    [&(record.len() as u32).to_be_bytes()[..], &record].concat()
}

/// Spelled out here, and not through the hub's own types, so that it may break their rules.
fn record(said: &Said<'_>, world: &World) -> Result<Vec<u8>, ciborium::value::Error> {
    let theirs = |id: &Few| id.among(&THEIRS);
    let anyone = |id: &Few| if id.of(8) < 4 { world.id(*id) } else { theirs(id) };
    let mut tail = Vec::new();
    let record = match said {
        Said::Profile { id, key, since, reception, groups } => {
            let full =
                cbor!({ "Full" => { "open" => [["", true], ["e", false]], "card_ids" => [null, null] } })?;
            let reception = [cbor!("Absent")?, cbor!("Core")?, cbor!("Spot")?, full][reception.of(4)].clone();
            cbor!({ "profile" => {
                "id" => theirs(id), "key" => key.map(Few::key), "holds_since" => since, "spot" => false,
                "reception" => reception, "groups" => Vec::from_iter(groups.iter().map(|group| group.group())),
            } })?
        }
        Said::Left(id) => cbor!({ "left" => anyone(id) })?,
        Said::Mark(version) => cbor!({ "mark" => version })?,
        Said::Seen(version) => cbor!({ "seen" => version })?,
        Said::Backlog(id, queued) => cbor!({ "backlog" => [anyone(id), queued] })?,
        Said::Report { serial, reached, failures } => {
            let failures = std::collections::BTreeMap::from_iter(
                failures.iter().map(|(id, status)| (anyone(id), status)),
            );
            cbor!({ "report" => [serial, { "reached" => reached, "failures" => failures, "why" => "" }] })?
        }
        Said::Parcel { from, to, address, flags, ids, times: [wait, ttl], weight, command } => {
            let mut relay = Vec::new();
            borrowed::encode_indication(theirs(from), b"hi", &mut relay);
            let command = command.unwrap_or(&relay);
            tail = [&(command.len() as u32).to_le_bytes()[..], command].concat();
            cbor!({ "parcel" => {
                "serial" => 0, "from" => theirs(from), "to" => Vec::from_iter(to.iter().map(anyone)),
                "address" => address, "flags" => flags, "size" => "Relay", "wait" => wait, "ttl" => ttl,
                "ids" => Vec::from_iter(ids.iter().map(|id| Value::Bytes(vec![id.of(4) as u8; 16]))),
                "weight" => weight,
            } })?
        }
        Said::Record(bytes) => return Ok(bytes.to_vec()),
        _ => unreachable!("{said:?} is not a record"),
    };
    let mut bytes = Vec::new();
    ciborium::into_writer(&record, &mut bytes).unwrap();
    Ok([bytes, tail].concat())
}

#[test]
fn a_request_to_several_recipients_ends_the_link() {
    let few = || Few::arbitrary(&mut arbitrary::Unstructured::new(&[0])).unwrap();
    let taken = [1, 2].map(|recipients| {
        on_virtual_clock(async {
            let (world, to, ids) = (World::new(1), vec![few(); recipients], vec![few()]);
            let parcel = Said::Parcel {
                from: few(),
                to,
                address: None,
                flags: 12,
                ids,
                times: [0, 1],
                weight: 0,
                command: None,
            };
            world.link_end(0, 2).write(&framed(&parcel, &world)).is_ok()
        })
    });
    assert_eq!(taken, [true, false]);
}

#[test]
fn denied_senders_that_await_another_hubs_reports_stay_within_their_allowances() {
    use super::hub::Recipient;

    let few = |byte| Few::arbitrary(&mut arbitrary::Unstructured::new(&[byte])).unwrap();
    on_virtual_clock(async {
        let mut world = World::new(1);
        world.allow_forgery();
        let mut link = world.link_end(0, 2);
        let crowd = |to| Step::Crowd { to, senders: few(1), size: few(1) };
        world.take(crowd(Recipient::Group(few(1)))).await;
        let member =
            Said::Profile { id: few(1), key: None, since: None, reception: few(2), groups: vec![few(1)] };
        for said in [member, Said::Seen(u64::MAX)] {
            link.write(&framed(&said, &world)).unwrap();
        }
        world.take(crowd(Recipient::Connection(few(3)))).await;
        world.take(Step::Reconfigure(187, 187)).await;
        world.take(Step::Idlers { group: few(0), members: few(0) }).await;
        world.take(crowd(Recipient::Connection(few(0)))).await;
        drop(link);
        world.wind_down().await;
        world.end().await;
    });
}
