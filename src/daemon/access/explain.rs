//! `bhd access explain`: whether one client may send to another, and which line of the config says so.

use crate::daemon::admin::{self, SocketPath};
use crate::daemon::config::{Config, Source};
use crate::daemon::failure::Failure;
use crate::hub::{Access, Principal, Right};
use crate::protocol::roles::check_role;
use crate::protocol::{Address, KeyId, check_endpoint};

/// One side of the question.
struct Party {
    principal: Principal,
    /// What is known of it, for the answer.
    description: String,
}

/// Gives the answer, and whether the send is allowed.
pub(crate) fn run(
    source: &Source,
    socket: &SocketPath,
    from: &str,
    to: &str,
) -> Result<(String, bool), Failure> {
    let config = source.load()?;
    let (access, _) = super::load(&config)?;
    let parties =
        |text, endpoint| Party::parse(text, endpoint, &config, &access, socket).map_err(Failure::Other);
    let (to, endpoint) = to.trim().split_once('/').unwrap_or((to.trim(), ""));
    check_endpoint(endpoint).map_err(|error| Failure::Other(error.to_string()))?;
    let senders = parties(from, "")?;
    let recipients = if to.starts_with("g.") {
        vec![None]
    } else {
        parties(to, endpoint)?.into_iter().map(Some).collect()
    };
    // One key may have several connections and a mailbox, each with its own roles. It is enough that one is allowed.
    let mut answers = Vec::new();
    for sender in &senders {
        for recipient in &recipients {
            answers.push(answer(
                source,
                (&config, &access),
                (from, sender),
                (to, recipient.as_ref()),
                endpoint,
            )?);
        }
    }
    Ok(answers.into_iter().min_by_key(|(_, is_allowed)| !is_allowed).unwrap_or_default())
}

fn answer(
    source: &Source,
    (config, access): (&Config, &Access),
    (from, sender): (&str, &Party),
    (to, recipient): (&str, Option<&Party>),
    endpoint: &str,
) -> Result<(String, bool), Failure> {
    let verdict = match recipient {
        _ if let Some(why) = sender.why_kept_out(config, access) => Err(format!("{from} {why}")),
        None => {
            let address = to.parse::<Address>().map_err(|error| Failure::Other(error.to_string()))?;
            for_group(config, access, &sender.principal, address.group().unwrap_or_default())
        }
        Some(recipient) if let Some(why) = recipient.why_kept_out(config, access) => {
            Err(format!("{to} {why}"))
        }
        Some(recipient) => match access.send_rule(&sender.principal, &recipient.principal, Some(endpoint)) {
            Some(position) => Ok(format!(
                "by the [[access.send]] at {}",
                config.lines.place_of(&config.access.send[position])
            )),
            None if !access.has_send_rules() => Ok(format!("since {source} has no [[access.send]]")),
            None => Err(match access.send_rule(&sender.principal, &recipient.principal, None) {
                Some(position) => format!(
                    "the [[access.send]] at {} does not have the endpoint \"{endpoint}\", and no other covers it",
                    config.lines.place_of(&config.access.send[position])
                ),
                None => format!("no [[access.send]] in {source} covers both"),
            }),
        },
    };
    let (is_allowed, first) = (
        verdict.is_ok(),
        verdict.map_or_else(|why| format!("denied: {why}"), |why| format!("allowed {why}")),
    );
    let sides = [("from", Some(sender)), ("to  ", recipient)];
    let sides =
        sides.into_iter().filter_map(|(side, party)| Some(format!("\n{side} {}", party?.description)));
    Ok((first + &String::from_iter(sides), is_allowed))
}

fn for_group(config: &Config, access: &Access, sender: &Principal, group: &str) -> Result<String, String> {
    let place =
        access.group_rule(group).map(|position| config.lines.place_of(&config.access.group[position]));
    match (access.may(Right::Send, group, sender), place) {
        (true, Some(place)) => Ok(format!("by the [[access.group]] at {place}")),
        (true, None) => Ok("since there is no [[access.group]] or [[access.send]]".to_owned()),
        (false, Some(place)) => {
            Err(format!("the [[access.group]] at {place} decides, and its send does not cover the sender"))
        }
        (false, None) => Err(format!("no [[access.group]] covers {group}")),
    }
}

impl Party {
    /// `text` has one or more parts, with commas between them. It stands for one party at least.
    fn parse(
        text: &str,
        endpoint: &str,
        config: &Config,
        access: &Access,
        socket: &SocketPath,
    ) -> Result<Vec<Self>, String> {
        let (mut principal, mut roles, mut number) = (Principal::default(), Vec::new(), None);
        let named = |name: &str| {
            let mut allowed = config.access.allow.iter().flatten().map(toml::Spanned::get_ref);
            allowed.find(|entry| entry.name.as_deref() == Some(name)).map(|entry| entry.key)
        };
        for part in text.split(',').map(str::trim).filter(|part| *part != "*") {
            match (
                named(part).or(part.parse().ok()),
                part.strip_prefix("role:"),
                part.parse::<Address>().ok().and_then(|to| to.client()),
            ) {
                (Some(_), ..) if principal.key.is_some() => {
                    return Err(format!("\"{text}\" has two keys, and a client has one"));
                }
                (Some(key), ..) => principal.key = Some(key),
                // Some key that the config does not name.
                _ if part == "k.*" => {
                    (principal.key, principal.has_token) = (Some(KeyId::from_hash([0; 32])), true)
                }
                (_, Some(role), _) => roles.push(check_role(role).map(|()| role.to_owned())?),
                (.., Some(id)) => number = Some(id),
                _ => {
                    return Err(format!(
                        "\"{part}\" is not *, k.*, role:NAME, a key's address, a name in allow or a client's number"
                    ));
                }
            }
        }
        let address =
            number.map(Address::from).or(principal.key.map(Address::from)).filter(|_| roles.is_empty());
        let found = address.and_then(|address| admin::find_clients(socket, address.at(endpoint).ok()?));
        let mut found = found.unwrap_or_default();
        found.dedup_by(|one, other| one.roles == other.roles);
        if let (Some(id), true) = (number, found.is_empty()) {
            return Err(format!("no running hub with this config has a client {id}"));
        } else if found.is_empty() {
            let may_bring_roles = access.takes_tokens() || access.requires_certificates;
            let is_unknown = may_bring_roles
                && principal.key.is_some()
                && roles.is_empty()
                && access.roles_of(&principal).is_empty();
            let source = if is_unknown { ", unless a certificate or token gives it one" } else { "" };
            return Ok(vec![Self::new(text, principal, &roles, source, access)]);
        }
        let party = |known: admin::KnownClient| {
            let source = if known.roles.is_empty() { "" } else { ", as the running hub knows it" };
            Self::new(
                text,
                Principal { key: known.key, is_remote: known.is_remote, ..Principal::default() },
                &known.roles,
                source,
                access,
            )
        };
        Ok(found.into_iter().map(party).collect())
    }

    fn new(text: &str, mut principal: Principal, roles: &[String], source: &str, access: &Access) -> Self {
        // Whoever has brought a role has been admitted with it.
        principal.has_token |= !roles.is_empty();
        principal.brought_roles = Some(roles.join(" ").into());
        let key = if principal.key.is_some() { "a key" } else { "no key" };
        let description = match access.roles_of(&principal) {
            roles if roles.is_empty() => format!("{text}: {key} and no role{source}"),
            roles => format!("{text}: {key} and the roles {roles}{source}"),
        };
        Self { principal, description }
    }

    fn why_kept_out(&self, config: &Config, access: &Access) -> Option<String> {
        let Principal { key, has_token, .. } = self.principal;
        if access.denies(key) {
            let name = access.listing(key).and_then(|listing| listing.name.as_deref());
            let is_it = |entry: &&toml::Spanned<String>| {
                Some(entry.get_ref().trim()) == name || entry.get_ref().trim().parse().ok() == key
            };
            let place = config
                .access
                .deny
                .iter()
                .find(is_it)
                .map(|entry| format!(" at {}", config.lines.place_of(entry)));
            Some(format!("is in deny{}", place.unwrap_or_default()))
        } else if has_token || access.takes_tokens() || access.admits(&self.principal) {
            None
        } else {
            Some(
                if key.is_some() { "is not in allow" } else { "has no key, and anonymous is false" }
                    .to_owned(),
            )
        }
    }
}
