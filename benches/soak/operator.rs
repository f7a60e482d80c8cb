//! Reloads and new certificates, while the clients are at work.

use std::rc::Rc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::version::TLS13;

use crate::fixture::{Fixture, config};
use crate::support::{eventually, soon};

/// With other limits each time, and some of the time with a mistake.
pub async fn reload(fixture: Rc<Fixture>) {
    while fixture.goes_on() {
        let [queue, total] = [fastrand::u32(1..=4), fastrand::u32(2..=4) * 128].map(|size| size << 20);
        let limits = format!("{}queue = {queue}\ntotal_queue = {total}\n", config());
        if fastrand::u8(..4) == 0 {
            fixture.hub.reload(&(limits + "quue = 1")).await.assert_fails(1, "unknown key quue");
            fixture.tally.count("reloads refused");
        } else {
            // It also fails, and must change nothing, between the two files of a renewal.
            let reloaded = fixture.hub.reload(&limits).await;
            assert!(reloaded.code == Some(0) || reloaded.stderr.contains("does not match"), "{reloaded:?}");
            fixture.tally.count(if reloaded.code == Some(0) { "reloads" } else { "reloads refused" });
        }
        fixture.pause(5..15).await;
    }
}

/// One file before the other, as a renewal does it.
pub async fn rotate(fixture: Rc<Fixture>) {
    let Fixture { hub, authority, .. } = &*fixture;
    let replace = |name: &str, text: &str| {
        hub.site.write("draft", text);
        std::fs::rename(hub.site.path("draft"), hub.site.path(name)).unwrap();
    };
    while fixture.goes_on() {
        let leaf = authority.issue("localhost");
        replace("server.pem", &leaf.cert);
        fixture.pause(0..3).await;
        replace("server.key", &leaf.key);
        let (wanted, connector) =
            (CertificateDer::from_pem_slice(leaf.cert.as_bytes()).unwrap(), hub.connector(&TLS13));
        eventually(async || {
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
            soon(hub.tls_stream(&connector)).await.get_ref().1.peer_certificates().unwrap()[0] == wanted
        })
        .await;
        fixture.tally.count("certificates rotated");
        fixture.pause(10..40).await;
    }
}
