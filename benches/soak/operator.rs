//! Reloads and new certificates, while the clients are at work.

use std::rc::Rc;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::version::TLS13;

use crate::scene::{Scene, config};
use crate::support::{eventually, soon};

/// With other limits each time, and some of the time with a mistake.
pub async fn reload(scene: Rc<Scene>) {
    while scene.goes_on() {
        let [queue, total] = [fastrand::u32(1..=4), fastrand::u32(2..=4) * 128].map(|size| size << 20);
        let limits = format!("{}queue = {queue}\ntotal_queue = {total}\n", config());
        if fastrand::u8(..4) == 0 {
            scene.hub.reload(&(limits + "quue = 1")).await.assert_fails(1, "unknown key quue");
            scene.ledger.count("reloads refused");
        } else {
            // It also fails, and must change nothing, between the two files of a renewal.
            let reloaded = scene.hub.reload(&limits).await;
            assert!(reloaded.code == Some(0) || reloaded.stderr.contains("does not match"), "{reloaded:?}");
            scene.ledger.count(if reloaded.code == Some(0) { "reloads" } else { "reloads refused" });
        }
        scene.pause(5..15).await;
    }
}

/// One file before the other, as a renewal does it.
pub async fn rotate(scene: Rc<Scene>) {
    let Scene { hub, authority, .. } = &*scene;
    let replace = |name: &str, text: &str| {
        hub.site.write("draft", text);
        std::fs::rename(hub.site.path("draft"), hub.site.path(name)).unwrap();
    };
    while scene.goes_on() {
        let leaf = authority.issue("localhost");
        replace("server.pem", &leaf.cert);
        scene.pause(0..3).await;
        replace("server.key", &leaf.key);
        let (wanted, connector) =
            (CertificateDer::from_pem_slice(leaf.cert.as_bytes()).unwrap(), hub.connector(&TLS13));
        eventually(async || {
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
            soon(hub.tls_stream(&connector)).await.get_ref().1.peer_certificates().unwrap()[0] == wanted
        })
        .await;
        scene.ledger.count("certificates rotated");
        scene.pause(10..40).await;
    }
}
