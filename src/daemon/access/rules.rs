//! Makes the hub's rules of the `[access]` section, and finds the mistakes in it.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use toml::Spanned;

use crate::daemon::config::{Config, Entries};
use crate::hub::{Access, Clients, GroupRule, Listing, Principal, Right, SendRule};
use crate::identity::token::Issuer;
use crate::protocol::roles::{MOST_ROLES, check_role};
use crate::protocol::{KeyId, check_endpoint};

struct Compiler<'a> {
    config: &'a Config,
    keys_by_name: HashMap<&'a str, Vec<KeyId>>,
    /// The roles that the config gives. `None` if certificates, or the hub's own tokens, can give any.
    given_roles: Option<HashSet<&'a str>>,
    warnings: Vec<String>,
}

/// Gives the rules and warnings, or a mistake. Each names its line.
pub(super) fn compile(config: &Config, issuers: Vec<Issuer>) -> Result<(Access, Vec<String>), String> {
    let (section, mut access) =
        (&config.access, Access::default().anonymous(config.access.admits_anonymous()));
    let allowed = || section.allow.iter().flatten().map(Spanned::get_ref);
    let gives_any = config.requires_certificates()
        || issuers.iter().any(|issuer| issuer.roles.is_none() && !issuer.keys.is_empty());
    let given = allowed()
        .flat_map(|entry| &entry.roles)
        .chain(section.issuer.iter().flat_map(|issuer| &issuer.get_ref().roles));
    let given_roles = (!gives_any).then(|| given.map(String::as_str).collect());
    let mut compiler = Compiler { config, keys_by_name: HashMap::new(), given_roles, warnings: Vec::new() };
    for entry in allowed() {
        entry.name.iter().for_each(|name| compiler.keys_by_name.entry(name).or_default().push(entry.key));
    }
    (access.issuers, access.requires_certificates) = (issuers, config.requires_certificates());
    access.allowed = compiler.listings()?.map(Arc::new);
    access.denied = compiler.denied()?;
    access.mailbox = compiler.clients("mailbox in [access]", &section.mailbox)?;
    access.list = match &section.list {
        Some(entries) => compiler.clients("list in [access]", entries)?,
        None => Clients { anyone: section.send.is_empty(), ..Clients::default() },
    };
    let rules = compiler.send_rules(&access)?;
    let access = compiler.add_groups(access.send_rules(rules))?;
    Ok((access, compiler.warnings))
}

impl Compiler<'_> {
    fn at<T>(&self, value: &Spanned<T>, text: impl std::fmt::Display) -> String {
        format!("{}: {text}", self.config.lines.place_of(value))
    }

    /// A key that is listed twice has the roles of both entries.
    fn listings(&self) -> Result<Option<foldhash::HashMap<KeyId, Listing>>, String> {
        let (Some(entries), mut listings) =
            (&self.config.access.allow, foldhash::HashMap::<KeyId, Listing>::default())
        else {
            return Ok(None);
        };
        for entry in entries {
            let (allowed, listing) = (entry.get_ref(), listings.entry(entry.get_ref().key).or_default());
            let roles = BTreeSet::from_iter(
                listing.roles.split_ascii_whitespace().chain(allowed.roles.iter().map(String::as_str)),
            );
            if roles.len() > MOST_ROLES {
                return Err(self.at(entry, format_args!("a key in allow has {MOST_ROLES} roles at most")));
            }
            *listing = Listing { name: allowed.name.clone(), roles: Vec::from_iter(roles).join(" ") };
        }
        Ok(Some(listings))
    }

    /// The keys that a name in `allow` or an address stands for.
    fn keys(&self, entry: &str) -> Vec<KeyId> {
        self.keys_by_name.get(entry).into_iter().flatten().copied().chain(entry.parse()).collect()
    }

    fn denied(&self) -> Result<foldhash::HashSet<KeyId>, String> {
        let mut denied = foldhash::HashSet::default();
        for entry in &self.config.access.deny {
            let (text, keys) = (entry.get_ref().trim(), self.keys(entry.get_ref().trim()));
            if keys.is_empty() {
                return Err(self.at(
                    entry,
                    format_args!("deny has \"{text}\", which is not a key's address or a name in allow"),
                ));
            }
            denied.extend(keys);
        }
        Ok(denied)
    }

    fn clients<'e>(
        &mut self,
        setting: &str,
        entries: impl IntoIterator<Item = &'e Spanned<String>>,
    ) -> Result<Clients, String> {
        let mut clients = Clients::default();
        for entry in entries {
            let text = entry.get_ref().trim();
            match (text, self.keys(text), text.strip_prefix("role:")) {
                ("*", ..) => clients.anyone = true,
                ("k.*", ..) => clients.any_key = true,
                (_, keys, _) if !keys.is_empty() => clients.keys.extend(keys),
                (_, _, Some(role)) => {
                    check_role(role).map_err(|why| self.at(entry, why))?;
                    if self.given_roles.as_ref().is_some_and(|given| !given.contains(role)) {
                        let why = "which neither allow nor an issuer gives, so it matches nobody unless `bhd token issue` gives it";
                        self.warnings.push(self.at(entry, format_args!("{setting} has {text}, {why}")));
                    }
                    clients.roles.insert(role.into());
                }
                _ => {
                    let advice =
                        if text.starts_with("g.") { "; a group's rules go in [[access.group]]" } else { "" };
                    let kinds = "*, k.*, role:NAME, a key's address or a name in allow";
                    return Err(self
                        .at(entry, format_args!("{setting} has \"{text}\", which is not {kinds}{advice}")));
                }
            }
        }
        Ok(clients)
    }

    fn send_rules(&mut self, access: &Access) -> Result<Vec<SendRule>, String> {
        let mut rules = Vec::new();
        for spanned in &self.config.access.send {
            let section = spanned.get_ref();
            let lists = [
                ("from", Some(&section.from)),
                ("to", Some(&section.to)),
                ("endpoints", section.endpoints.as_ref()),
            ];
            if let Some((key, _)) = lists.iter().find(|(_, entries)| entries.is_some_and(Vec::is_empty)) {
                return Err(self.at(
                    spanned,
                    format_args!("this [[access.send]] can never match, since its {key} is empty"),
                ));
            }
            let (from, to) = (
                self.clients("from in [[access.send]]", &section.from)?,
                self.clients("to in [[access.send]]", &section.to)?,
            );
            for (key, _) in
                [("from", &from), ("to", &to)].into_iter().filter(|(_, clients)| is_shut_out(clients, access))
            {
                let text = format_args!(
                    "this [[access.send]] can never match, since the hub admits no key of its {key}"
                );
                self.warnings.push(self.at(spanned, text));
            }
            let endpoints = section
                .endpoints
                .as_ref()
                .map_or_else(|| Ok(vec!["*".to_owned()]), |entries| self.endpoints(entries))?;
            rules.push(SendRule { from, to, endpoints });
        }
        Ok(rules)
    }

    fn endpoints(&self, entries: &Entries) -> Result<Vec<String>, String> {
        let pattern = |entry: &Spanned<String>| {
            let text = entry.get_ref().trim();
            let text = text.strip_prefix('/').unwrap_or(text);
            let checked = check_endpoint(text.strip_suffix('*').unwrap_or(text));
            checked
                .map(|()| text.to_owned())
                .map_err(|why| self.at(entry, format_args!("{why}, with * only at its end")))
        };
        entries.iter().map(pattern).collect()
    }

    fn add_groups(&mut self, mut access: Access) -> Result<Access, String> {
        for spanned in &self.config.access.group {
            let (section, name) = (spanned.get_ref(), &spanned.get_ref().name);
            if name.ends_with('*') && !section.spot_members.is_empty() {
                return Err(self.at(
                    spanned,
                    format_args!("spot_members needs the name of one group, and {name} stands for many"),
                ));
            }
            // A pattern, with its `*`, is covered only by one that covers all its groups.
            if let Some(earlier) = access.group_rule(name) {
                let earlier = self.config.lines.place_of(&self.config.access.group[earlier]);
                let text = format_args!(
                    "this [[access.group]] can never match, since the one at {earlier} decides for {name}"
                );
                self.warnings.push(self.at(spanned, text));
            }
            let mut rule = GroupRule::new(name);
            for (right, key, entries, more) in [
                (Right::Join, "join", &section.join, &section.spot_members[..]),
                (Right::Watch, "watch", &section.watch, &[]),
                (Right::Send, "send", &section.send, &[]),
                (Right::BePut, "spot_members", &section.spot_members, &[]),
            ] {
                rule = rule.grant(
                    right,
                    self.clients(&format!("{key} for the group {name}"), entries.iter().chain(more))?,
                );
            }
            access = access.group(rule);
        }
        Ok(access)
    }
}

/// Whether the set has only keys, and none of those could be admitted.
fn is_shut_out(clients: &Clients, access: &Access) -> bool {
    let could_be_admitted =
        |&key: &KeyId| access.admits(&Principal { has_token: true, ..Principal::of_key(key) });
    !clients.anyone
        && !clients.any_key
        && clients.roles.is_empty()
        && !clients.keys.iter().any(could_be_admitted)
}
