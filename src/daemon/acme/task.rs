//! The task that orders a certificate whenever one is due.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use instant_acme::ChallengeType;

use super::failure::Failure;
use super::schedule::{self, DAY, HOUR, History, MINUTE};
use super::setup::Setup;
use super::{Acme, covers_all, now, order};
use crate::transport::certificate::{Certificate, Date};
use crate::transport::credentials::Credentials;
use crate::transport::pem::Pem;

/// No order takes longer than this, whatever the CA does.
const LONGEST_ORDER: Duration = Duration::from_mins(15);

/// A new certificate may start this many seconds ahead of this machine's clock.
const CLOCK_ERROR: i64 = 5 * MINUTE;

/// The work for one [`Setup`], from a start or a reload until the next reload.
struct Renewer<'a> {
    acme: &'a Acme,
    setup: Arc<Setup>,
    history: History,
    /// Those of the config, as one text.
    names: String,
    /// The last certificate from this CA.
    certificate: Option<Arc<Credentials>>,
    /// A certificate that the disk has not taken yet.
    unsaved: Option<String>,
    failures_in_a_row: usize,
    paused_until: i64,
    /// When the CA wants the certificate renewed, and when to ask it that again.
    window: Option<Range<i64>>,
    ask_at: i64,
}

impl Acme {
    pub(crate) async fn keep_fresh(&self) {
        let mut last: Option<Renewer<'_>> = None;
        loop {
            self.reconfigured.notified().await;
            while let Some(setup) = self.setup.load_full() {
                let renewer = Renewer::new(self, setup, last.take());
                last.insert(renewer).run().await;
            }
        }
    }

    async fn section_changed(&self, from: &Setup) {
        while self.setup.load().as_ref().is_some_and(|latest| latest.section == from.section) {
            self.reconfigured.notified().await;
        }
    }
}

impl<'a> Renewer<'a> {
    /// What `earlier` knows counts for more than the files, if it worked with the same CA.
    fn new(acme: &'a Acme, setup: Arc<Setup>, earlier: Option<Self>) -> Self {
        let (history, certificate, unsaved) =
            match earlier.filter(|earlier| earlier.setup.folder == setup.folder) {
                Some(earlier) => (earlier.history, earlier.certificate, earlier.unsaved),
                None => (setup.history.clone(), None, None),
            };
        let newest =
            certificate.into_iter().chain(setup.stored.clone()).max_by_key(|found| found.leaf.not_before);
        newest.iter().for_each(|newest| acme.certificate.store(Some(newest.clone())));
        Self {
            acme,
            names: setup.section.name_list(),
            setup,
            history,
            certificate: newest,
            unsaved,
            failures_in_a_row: 0,
            paused_until: 0,
            window: None,
            ask_at: 0,
        }
    }

    /// Returns at a reload. An order that is under way is given up only if the reload has changed `[acme]`.
    async fn run(&mut self) {
        self.correct_times();
        if let Some(certificate) = self.current() {
            tracing::info!("the certificate for {} lasts until {}", self.names, certificate.leaf.not_after);
        }
        if self.due() <= now() && self.history.earliest_try(&self.names) > now() {
            let next = Date(self.history.earliest_try(&self.names));
            let last = self
                .history
                .failure
                .as_ref()
                .map(|failure| format!("; last time {failure}"))
                .unwrap_or_default();
            tracing::warn!("no certificate is ordered before {next}, to stay within the CA's limits{last}");
        }
        loop {
            self.correct_times();
            self.publish();
            self.save_certificate().await;
            let (acme, setup) = (self.acme, self.setup.clone());
            tokio::select! {
                () = self.do_what_is_due() => {}
                () = acme.section_changed(&setup) => return,
            }
            if acme.setup.load().as_ref().is_none_or(|latest| !Arc::ptr_eq(latest, &setup)) {
                return;
            }
            let wait = self.publish() - now();
            // The clock may be set, or the machine suspended, during a long sleep.
            let sleep = Duration::from_secs(wait.min(self.ask_at - now()).clamp(0, MINUTE).unsigned_abs());
            if tokio::time::timeout(sleep, self.acme.reconfigured.notified()).await.is_ok() {
                return;
            }
        }
    }

    /// Brings forward the times that were worked out while the clock was ahead.
    fn correct_times(&mut self) {
        self.history.correct(now());
        self.ask_at = self.ask_at.min(now() + DAY);
        if let Some(failure) = &self.history.failure {
            self.paused_until =
                self.paused_until.min(now() + schedule::pause(failure, self.failures_in_a_row));
        }
    }

    async fn do_what_is_due(&mut self) {
        if self.ask_at <= now() {
            self.ask_for_window().await;
        }
        if self.publish() <= now() {
            self.renew().await;
        }
    }

    /// When a new certificate is needed.
    fn due(&self) -> i64 {
        self.current()
            .map_or(0, |current| self.history.renewal_time(&self.names, &current.leaf, self.window.as_ref()))
    }

    /// The certificate, if it has all the names.
    fn current(&self) -> Option<&Arc<Credentials>> {
        self.certificate.as_ref().filter(|certificate| covers_all(certificate, &self.setup.section.names))
    }

    /// Updates the status, and gives the time of the next order.
    fn publish(&self) -> i64 {
        let due = self.due();
        let next = due.max(self.paused_until).max(self.history.earliest_try(&self.names)).max(now());
        let mut progress = self.acme.progress.lock();
        progress.next_order_at = next;
        progress.failure = self
            .history
            .failure
            .clone()
            .filter(|_| due <= now() || self.failures_in_a_row > 0 || self.unsaved.is_some());
        next
    }

    /// A CA that is down is no failure yet: the certificate is then renewed with a third of its life left.
    async fn ask_for_window(&mut self) {
        let asked = async {
            let Some(certificate) = self.current() else { return Ok(None) };
            let Some(account) = order::stored_account(&self.setup).await? else { return Ok(None) };
            if let Err(failure) = order::update_contact(&self.setup, &account).await {
                tracing::warn!("cannot tell the CA of the new email in [acme]: {failure}");
            }
            order::renewal_window(&account, certificate).await
        };
        let wait = match asked.await {
            Ok(Some((window, wait))) => {
                self.window = Some(window);
                i64::try_from(wait.as_secs()).unwrap_or(DAY).clamp(MINUTE, DAY)
            }
            Ok(None) => DAY,
            Err(failure) => {
                tracing::info!("the CA has not said when to renew the certificate: {failure}");
                HOUR
            }
        };
        self.ask_at = now() + wait;
    }

    async fn renew(&mut self) {
        let names = self.names.clone();
        tracing::info!("ordering a certificate for {names} from {}", self.setup.section.directory);
        self.setup.https.take_retry_after();
        let ordered = tokio::time::timeout(LONGEST_ORDER, self.order()).await;
        match ordered.unwrap_or_else(|_| Err(instant_acme::Error::Timeout(None).into())) {
            Ok((pem, certificate)) => {
                let (until, certificate) = (certificate.leaf.not_after, Some(Arc::new(certificate)));
                self.acme.certificate.store(certificate.clone());
                self.acme.progress.lock().certificates += 1;
                (self.certificate, self.unsaved, self.window, self.ask_at) =
                    (certificate, Some(pem), None, 0);
                (self.history.failure, self.failures_in_a_row) = (None, 0);
                self.save_history().await;
                self.save_certificate().await;
                self.publish();
                tracing::info!("got a certificate for {names}, which lasts until {until}");
            }
            Err(failure) => {
                self.failures_in_a_row += 1;
                self.paused_until = now() + schedule::pause(&failure, self.failures_in_a_row);
                self.history.retry_after = self.setup.https.take_retry_after();
                self.history.failure = Some(failure.clone());
                self.save_history().await;
                self.acme.progress.lock().failures += 1;
                let next = Date(self.publish());
                match self.current().map(|current| current.leaf.not_after).filter(|until| until.0 > now()) {
                    Some(until) => tracing::warn!(
                        "cannot renew the certificate for {names}, which lasts until {until}: {failure}; the next try is at {next}"
                    ),
                    None => tracing::error!(
                        "cannot get a certificate for {names}: {failure}; the next try is at {next}"
                    ),
                }
            }
        }
    }

    async fn order(&mut self) -> Result<(String, Credentials), Failure> {
        let setup = &*self.setup.clone();
        // With both, each try takes the other first, so one closed port does not stop every order.
        let mut kinds = Vec::from_iter(setup.section.http_address.map(|_| ChallengeType::Http01));
        kinds.insert(
            if self.history.count_tries(&self.names).is_multiple_of(2) { kinds.len() } else { 0 },
            ChallengeType::TlsAlpn01,
        );
        let challenges = (&self.acme.challenges, &kinds[..]);

        // An account that could not be stored would be made again at each try.
        setup.folder.save_history(&self.history).await?;
        let account = match order::stored_account(setup).await? {
            Some(account) => account,
            None => order::new_account(setup).await?,
        };
        // The order is on the disk before it begins, so that it counts even if the hub crashes.
        self.history.add_try(&self.names, now());
        setup.folder.save_history(&self.history).await.inspect_err(|_| self.history.remove_try())?;
        let pem = match order::order(setup, &account, challenges, self.current().map(Arc::as_ref)).await {
            Err(failure) if failure.kind == "accountDoesNotExist" => {
                tracing::warn!("the CA no longer knows the hub's account, so a new one is made");
                order::order(setup, &order::new_account(setup).await?, challenges, None).await?
            }
            ordered => ordered?,
        };
        let text = Pem::new("the certificate from the CA", pem.clone());
        let certificate = Credentials::load(&text, &text).map_err(|_| {
            Failure::new(Failure::OTHER, "what the CA sent is not a certificate for the hub's key")
        })?;
        self.history.add_certificate(&certificate.leaf);
        let (leaf, is_valid) = (&certificate.leaf, |leaf: &Certificate| {
            (leaf.not_before.0 - CLOCK_ERROR..leaf.not_after.0).contains(&now())
        });
        let why = if !covers_all(&certificate, &setup.section.names) {
            format!("covers only {}", leaf.name_list())
        } else if !is_valid(leaf) && self.certificate.as_ref().is_some_and(|old| is_valid(&old.leaf)) {
            format!(
                "is valid only from {} to {}; check this machine's clock",
                leaf.not_before, leaf.not_after
            )
        } else {
            if !is_valid(leaf) {
                tracing::error!(
                    "the CA's certificate is valid only from {} to {}; check this machine's clock",
                    leaf.not_before,
                    leaf.not_after
                );
            }
            return Ok((pem, certificate));
        };
        Err(Failure::new(Failure::OTHER, format_args!("the certificate from the CA {why}")))
    }

    async fn save_history(&self) {
        let _the_next_try_reports_it = self.setup.folder.save_history(&self.history).await;
    }

    async fn save_certificate(&mut self) {
        let Some(pem) = self.unsaved.clone() else { return };
        match self.setup.folder.save_certificate(pem).await {
            Ok(()) => (self.unsaved, self.history.failure) = (None, None),
            Err(error) if self.history.failure.is_none() => {
                tracing::error!("the new certificate is in use, but a restart would lose it: {error}");
                self.history.failure = Some(error.into());
            }
            Err(_) => {}
        }
    }
}
