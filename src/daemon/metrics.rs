//! The hub's status in Prometheus's text format. No label holds text from a client.

use std::fmt::Display;

use super::admin::Status;
use crate::store::MailStatus;

pub(super) fn render(status: &Status) -> String {
    let totals = &status.totals;
    let mut page = Page::default();
    page.family("build_info", "Always 1, with the version as a label.", "version", [(&status.version, 1)]);
    page.single("uptime_seconds", "Time since the hub started.", status.uptime_seconds);
    page.single("last_reload_failed", "1 if the last reload failed.", u8::from(status.last_reload_failed));
    page.single(
        "files_unusable",
        "1 while the certificates or keys on disk cannot be used.",
        u8::from(status.file_fault.is_some()),
    );
    page.single("connections", "Clients connected now.", totals.clients);
    page.single("connection_limit", "The most connections allowed.", totals.connection_limit);
    page.single("tasks", "Tasks alive: one for each connection, and a few more.", totals.tasks);
    page.single("connections_opened_total", "Clients that have connected.", totals.connections);
    page.family("connections_closed_total", "Clients that have left.", "reason", &totals.closes);
    page.family(
        "connections_rejected_total",
        "Connections that never became clients.",
        "reason",
        &totals.rejections,
    );
    page.single("messages_received_total", "Messages that clients sent.", totals.messages_in);
    page.single("messages_delivered_total", "Copies written to recipients.", totals.messages_out);
    page.family("messages_refused_total", "Copies and requests refused.", "status", &totals.refusals);
    page.single(
        "messages_undelivered_total",
        "Copies still queued when their recipient left.",
        totals.undelivered,
    );
    page.single("received_bytes_total", "Bytes of frames read.", totals.bytes_in);
    page.single("sent_bytes_total", "Bytes of frames written.", totals.bytes_out);
    page.single("queued_bytes", "Bytes of messages that are queued or wait for room.", totals.queued_bytes);
    let memory = || status.memory.iter();
    let used = memory().map(|(account, memory)| (account, memory.used_bytes));
    page.family("memory_used_bytes", "Memory that clients make the hub hold.", "account", used);
    let limits = memory().map(|(account, memory)| (account, memory.limit_bytes));
    page.family(
        "memory_limit_bytes",
        "The bound on that, beyond each connection's allowance.",
        "account",
        limits,
    );
    let expiries = status.certificates.iter().map(|certificate| (&certificate.role, certificate.expires_at));
    page.family("certificate_expiry_timestamp_seconds", "When each certificate expires.", "role", expiries);
    if let Some(acme) = &status.acme {
        page.single("acme_certificates_total", "Certificates that the CA has issued.", acme.certificates);
        page.single("acme_failures_total", "Tries to get a certificate that failed.", acme.failures);
        let failing = acme.failure.as_ref().map_or(("none", 0), |failure| (&failure.kind, 1));
        page.family(
            "acme_failing",
            "1 if the last try failed, with the type of the CA's error.",
            "reason",
            [failing],
        );
        page.single(
            "acme_next_order_timestamp_seconds",
            "When the next certificate is ordered.",
            acme.next_order_at,
        );
    }
    if let Some(cluster) = &status.cluster {
        let reachable = || cluster.hubs.iter().filter(|hub| hub.reachable);
        page.single(
            "cluster_nats_connected",
            "1 while the hub is connected to NATS.",
            u8::from(cluster.nats_connected),
        );
        page.single("cluster_reachable_hubs", "Other hubs that can be reached.", reachable().count());
        page.single(
            "cluster_remote_clients",
            "Clients of those hubs.",
            reachable().map(|hub| hub.clients).sum::<usize>(),
        );
    }
    status.mail.iter().for_each(|mail| render_mail(&mut page, mail));
    page.0
}

fn render_mail(page: &mut Page, mail: &MailStatus) {
    let totals = &mail.totals;
    page.single("mailboxes", "Mailboxes now.", mail.mailboxes);
    page.single("mailbox_limit", "The most mailboxes allowed.", mail.mailbox_limit);
    page.single("mail_messages", "Messages in mailboxes.", mail.messages);
    page.single("mail_bytes", "What they count towards total_size.", mail.bytes);
    page.single("mail_limit_bytes", "The setting total_size.", mail.limit_bytes);
    page.single(
        "mail_store_failing",
        "1 while the disk, the file or JetStream keeps mail from being stored.",
        u8::from(mail.fault.is_some()),
    );
    page.single(
        "mail_store_errors_total",
        "Transactions that failed, or times that JetStream was lost.",
        totals.store_errors,
    );
    page.single("mail_accepted_total", "Copies put in mailboxes.", totals.accepted);
    page.single("mail_repeats_total", "Kept messages whose id had been accepted before.", totals.repeats);
    page.single("mail_delivered_total", "Deliveries to owners, each try included.", totals.delivered);
    page.single("mail_failed_total", "Failures that owners reported.", totals.failed);
    page.single("mail_set_aside_total", "Messages that were set aside.", totals.set_aside);
    let removed = [("done", totals.done), ("expired", totals.expired), ("purged", totals.purged)];
    page.family("mail_removed_total", "Copies that have left their mailboxes.", "reason", removed);
    page.single(
        "mail_notices_dropped_total",
        "Notices that found no mailbox or no room.",
        totals.notices_dropped,
    );
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn heading(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP bhub_{name} {help}\n# TYPE bhub_{name} {kind}\n");
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.heading(name, help);
        self.0 += &format!("bhub_{name} {value}\n");
    }

    fn family(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl Display, impl Display)>,
    ) {
        self.heading(name, help);
        for (labelled, value) in values {
            self.0 += &format!("bhub_{name}{{{label}=\"{labelled}\"}} {value}\n");
        }
    }
}
