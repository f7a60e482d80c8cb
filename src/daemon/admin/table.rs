//! `bhd status` for people.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;

use super::status::{ClientStatus, Status};
use crate::printable::Printable;
use crate::store::MailboxStatus;
use crate::transport::certificate::Date;

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = &self.totals;
        write!(f, "{}: bhd {}, pid {}, up {}", self.name, self.version, self.pid, age(self.uptime_seconds))?;
        let mut line = |label: &str, text: String| write!(f, "\n{label:<12} {text}");
        if self.last_reload_failed {
            line("reload", "the last one failed; `bhd reload` says why".to_owned())?;
        }
        if let Some(why) = &self.file_fault {
            line("files", format!("NOT USABLE, so older ones are in use: {}", Printable(why)))?;
        }
        for listener in &self.listeners {
            line("listening", listener.to_string())?;
        }
        if let Some(cluster) = &self.cluster {
            let nats = if cluster.nats_connected {
                "connected to NATS"
            } else {
                "NOT CONNECTED to NATS, and serving its own clients"
            };
            line("cluster", format!("hub {}, {nats}", cluster.hub_number))?;
            for hub in &cluster.hubs {
                let state = if hub.reachable { "" } else { ", UNREACHABLE" };
                line(
                    "linked to",
                    format!("hub {} ({}), {} clients{state}", hub.hub_number, hub.name, hub.clients),
                )?;
            }
        }
        let now = time::OffsetDateTime::now_utc().unix_timestamp();
        for certificate in &self.certificates {
            let (role, date) = (&certificate.role, Date(certificate.expires_at));
            match date.0 - now {
                left @ 0.. => {
                    line("certificate", format!("{role} expires {date}, in {} days", left / (24 * 3600)))?
                }
                _ => line("certificate", format!("{role} EXPIRED {date}"))?,
            }
        }
        if let Some(acme) = &self.acme {
            let (names, next) = (acme.names.join(", "), Date(acme.next_order_at));
            match &acme.failure {
                Some(failure) => line(
                    "acme",
                    format!("FAILED for {names}, and tried again at {next}: {}", Printable(&failure.reason)),
                )?,
                None if acme.next_order_at <= now => {
                    line("acme", format!("ordering a certificate for {names}"))?
                }
                None => line("acme", format!("the next certificate for {names} is ordered at {next}"))?,
            }
        }
        line(
            "clients",
            format!(
                "{} of {} at most, {} since the start",
                totals.clients, totals.connection_limit, totals.connections
            ),
        )?;
        line(
            "messages",
            format!(
                "{} in, {} out, {} undelivered",
                totals.messages_in, totals.messages_out, totals.undelivered
            ),
        )?;
        let [bytes_in, bytes_out, queued] =
            [totals.bytes_in, totals.bytes_out, totals.queued_bytes].map(ByteSize);
        line("bytes", format!("{bytes_in} in, {bytes_out} out, {queued} queued"))?;
        if let Some(mail) = &self.mail {
            let (bytes, limit) = (ByteSize(mail.bytes), ByteSize(mail.limit_bytes));
            line(
                "mail",
                format!("{} messages in {} mailboxes, {bytes} of {limit}", mail.messages, mail.mailboxes),
            )?;
            mail.fault.iter().try_for_each(|why| line("mail", format!("NOT STORING new mail: {why}")))?;
        }
        line("refused", counts(&totals.refusals))?;
        line("closed", counts(&totals.closes))?;
        line("turned away", counts(&totals.rejections))?;

        if self.clients.is_empty() {
            return Ok(());
        }
        let headings = ["ID", "PEER", "UP", "IN", "OUT", "REFUSED", "QUEUED", "IDENTITY"];
        write!(f, "\n\n{}", columns(headings, self.clients.iter().map(row)))
    }
}

pub(super) fn of_mailboxes(mailboxes: &[MailboxStatus]) -> String {
    let rows = mailboxes.iter().map(|mailbox| {
        [
            mailbox.address.clone(),
            mailbox.messages.to_string(),
            ByteSize(mailbox.bytes).to_string(),
            mailbox.set_aside.to_string(),
            mailbox
                .client
                .map_or_else(|| format!("away {}", age(mailbox.away_seconds)), |id| format!("client {id}")),
            mailbox.groups.join(" "),
        ]
    });
    columns(["MAILBOX", "MESSAGES", "SIZE", "SET ASIDE", "OWNER", "GROUPS"], rows)
}

fn columns<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows = Vec::from_iter([headings.map(str::to_owned)].into_iter().chain(rows));
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:<0$}  ", width.min(80)));
        String::from_iter(cells).trim_end().to_owned()
    };
    Vec::from_iter(rows.iter().map(line)).join("\n")
}

fn row(client: &ClientStatus) -> [String; 8] {
    let roles = client.roles.iter().map(|role| format!("role:{role}"));
    let identity = Vec::from_iter(client.name.iter().chain(&client.identity).cloned().chain(roles)).join(" ");
    [
        client.id.to_string(),
        client.peer.map(|peer| peer.to_string()).unwrap_or_default(),
        age(client.connected_seconds),
        client.messages_in.to_string(),
        client.messages_out.to_string(),
        client.refused.to_string(),
        format!("{} ({})", client.queued_messages, ByteSize(client.queued_bytes)),
        Printable(identity).to_string(),
    ]
}

/// The two largest units.
fn age(seconds: u64) -> String {
    Vec::from_iter(humantime::format_duration(Duration::from_secs(seconds)).to_string().split(' ').take(2))
        .join(" ")
}

fn counts(counts: &BTreeMap<String, u64>) -> String {
    let some = Vec::from_iter(
        counts.iter().filter(|(_, count)| **count > 0).map(|(name, count)| format!("{count} {name}")),
    );
    if some.is_empty() { "none".to_owned() } else { some.join(", ") }
}
