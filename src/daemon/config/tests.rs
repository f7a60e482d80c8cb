//! The config against its reference, and its errors.

use std::collections::BTreeSet;

use super::*;

const REFERENCE: &str = include_str!("../../../docs/configuration.md");

/// What each section needs before any other key can be tried in it.
fn required(heading: &str) -> &'static str {
    match heading {
        "[[listen]]" => "address = \"localhost:3030\"",
        "[[access.group]]" => "name = \"*\"",
        "[[access.send]]" => "from = []\nto = []",
        "[[access.issuer]]" => "key = \"k\"\naudience = \"a\"",
        "[tls]" => "cert = \"c\"\nkey = \"k\"",
        "[acme]" => "names = [\"hub.example.org\"]",
        _ => "",
    }
}

/// The heading, key and default in every row of the reference's tables.
fn documented() -> Vec<(&'static str, &'static str, &'static str)> {
    let (mut rows, mut heading) = (Vec::new(), "");
    for line in REFERENCE.lines() {
        if let Some(title) = line.strip_prefix("## ") {
            heading = title.strip_prefix('`').map_or("", |title| title.trim_end_matches('`'));
        } else if let Some(row) = line.strip_prefix("| `") {
            let mut cells = row.split('|').map(str::trim);
            rows.push((heading, cells.next().unwrap().trim_end_matches('`'), cells.next().unwrap()));
        }
    }
    rows
}

fn parsed(text: &str) -> Result<Config, String> {
    let config = parse(text, Path::new("hub.toml")).map_err(|error| error.0)?;
    config.validate().map(|()| config)
}

#[test]
fn the_reference_lists_exactly_the_keys_that_exist() {
    let sections = sections::keys();
    let is_section = |heading: &str, key: &str| {
        let path = format!("{}.{key}", heading.trim_matches(['[', ']']));
        sections.iter().any(|(other, _)| other.trim_matches(['[', ']']) == path.trim_start_matches('.'))
    };
    let real = sections.iter().flat_map(|(heading, keys)| keys.iter().map(move |key| (*heading, *key)));
    let real: BTreeSet<_> = real.filter(|(heading, key)| !is_section(heading, key)).collect();
    assert_eq!(documented().iter().map(|row| (row.0, row.1)).collect::<BTreeSet<_>>(), real);
}

#[test]
fn the_reference_gives_the_real_defaults() {
    let mut checked = 0;
    for (heading, key, default) in documented() {
        let Some(value) = default.strip_prefix('`').and_then(|value| value.strip_suffix('`')) else {
            continue;
        };
        let base = format!("{heading}\n{}\n", required(heading));
        let path = Path::new("hub.toml");
        let [written, left_out] = [format!("{base}{key} = {value}"), base].map(|text| {
            let mut config = parse(&text, path).unwrap();
            config.access.anonymous = Some(config.access.admits_anonymous());
            config
        });
        assert_eq!(written, left_out, "{key}");
        checked += 1;
    }
    assert!(checked >= field_count("[limits]"));
}

fn field_count(section: &str) -> usize {
    sections::keys().iter().find(|(heading, _)| *heading == section).unwrap().1.len()
}

#[test]
fn the_shipped_configs_are_valid_also_with_every_comment_turned_on() {
    for text in [include_str!("../../../config/bhub.toml"), include_str!("../../../packaging/bhub.toml")] {
        assert_eq!(parsed(text).unwrap().warnings(), [""; 0]);
        let is_setting = |line: &&str| line.starts_with('[') || line.split(' ').nth(1) == Some("=");
        let lines = text.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line));
        parsed(&lines.collect::<Vec<_>>().join("\n")).unwrap();
    }
}

#[test]
fn each_mistake_is_named_with_its_line_and_its_fix() {
    for (text, expected) in [
        ("\n[[listen]]\nadress = \"x\"", "hub.toml:3: unknown key adress; did you mean address?"),
        ("[limit]", "hub.toml:1: unknown key limit; did you mean limits?"),
        (
            "[limits]\nMessages_per_sec = 1",
            "hub.toml:2: unknown key Messages_per_sec; did you mean messages_per_second?",
        ),
        ("[[listen]]\ncert = \"x\"", "hub.toml:2: unknown key cert; it belongs in [tls]"),
        ("[log]\nname = \"x\"", "hub.toml:2: unknown key name; it belongs at the top"),
        ("[listen]\naddress = \"localhost:1\"", "hub.toml:1: write [[listen]]"),
        ("\n[tls]\ncert = \"x\"", "hub.toml:2: [tls] lacks the key key"),
        ("[[listen]]\naddress = 3030", "hub.toml:2: address: 3030 is not an IP address with a port"),
        ("[limits]\nqueue = \"4 MiBs\"", "hub.toml:2: queue: \"4 MiBs\" is not a size from 16.0 KiB"),
        ("[limits]\nconnections = -1", "hub.toml:2: connections: -1 is not a whole number from 1"),
        ("[limits]\nstall_timeout = 0", "hub.toml:2: stall_timeout: 0 is not a time"),
        (
            "[log]\nlevel = \"loud\"",
            "hub.toml:2: unknown value \"loud\"; use one of error, warn, info, debug",
        ),
        ("[access]\nallow = [\n\"k.short\"]", "\"k.short\" is not a key address"),
        ("[tls]\nnames = [\"hub:3030\"]", "hub.toml:2: names: \"hub:3030\" is not a host name"),
        ("name = “hub”", "use plain quotes"),
        ("```toml\n[log]\n```", "hub.toml:1: remove this line, which is Markdown"),
        ("[limits]\ngroups = \"8\"", "with no quotes"),
        ("", "there is no [tls] section"),
        ("[acme]\nnames = [\"*.example.org\"]", "hub.toml:2: names: \"*.example.org\" is a wildcard"),
        ("[acme]\nnames = []", "give 1 to 100 host names"),
        ("[acme]\nnames = [\"a.example\"]", "needs accept_terms = true"),
        ("[acme]\nnames = [\"a.example\"]\naccept_terms = true", "say under [access] who may connect"),
        ("[acme]\nnames = [\"a.example\"]\ndirectory = \"http://localhost/\"", "give an https:// URL"),
        ("[[listen]]\naddress = \"localhost:1\"\nproxy_protocol = true", "needs trusted_proxies"),
        (
            "[[listen]]\naddress = \"0.0.0.0:1\"\n[metrics]\naddress = \"localhost:1\"",
            "cannot both be listened on",
        ),
    ] {
        let error = parsed(text).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn acme_keeps_its_files_with_the_service_or_beside_the_config() {
    let text = "[acme]\nnames = [\" Hub.Example.org. \"]\naccept_terms = true";
    for (path, folder) in [("/etc/bhub.toml", "/var/lib/bhub"), ("/srv/hub/bhub.toml", "/srv/hub")] {
        let config = parse(text, Path::new(path)).unwrap();
        let acme = config.acme.unwrap();
        assert_eq!(
            (acme.name_list(), acme.dir),
            ("hub.example.org".to_owned(), Path::new(folder).join("acme"))
        );
        assert_eq!(config.tls.unwrap().cert, Path::new(folder).join("server.pem"));
    }
}
