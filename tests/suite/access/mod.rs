//! Roles, send rules, tokens and the limits for each key. `tests/interop/test_access.py` has tokens from other
//! libraries, and the set-ups of `docs/access.md`.

mod config;
mod limits;
mod rules;
mod table;
mod tokens;

use bhub::Client;

use crate::support::*;

/// A token from `bhd token issue` with these arguments.
async fn issue(site: &Site, args: &str) -> String {
    site.bhd(&Vec::from_iter(["token", "issue"].into_iter().chain(args.split(' '))))
        .await
        .success()
        .trim()
        .to_owned()
}

async fn bearer(hub: &Daemon, args: &str) -> Client {
    hub.builder().token(issue(&hub.site, args).await).connect(&hub.address()).await.unwrap()
}

const DOORS: &str = "[[access.send]]\nfrom = [\"role:operator\"]\nto = [\"role:door\"]\n";
