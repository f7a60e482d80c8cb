//! Mistakes in the rules, and the files of issuers' keys.

use bhub::Key;
use rcgen::{KeyPair, PKCS_ECDSA_P384_SHA384};

use super::*;

#[tokio::test]
async fn a_mistake_or_a_rule_that_can_never_match_is_named_with_its_line() {
    let (key, other) = (Key::generate().id(), Key::generate().id());
    let send = |rest: &str| format!("[[access.send]]\nto = [\"*\"]\n{rest}");
    for (rules, is_error, saying) in [
        (
            send("from = [\n\"ann\",\n\"bob\"]"),
            true,
            ":10: from in [[access.send]] has \"bob\", which is not",
        ),
        (send("from = [\"g.doors\"]"), true, "[[access.group]]"),
        (send("from = [\"role:a b\"]"), true, ":8: \"a b\" is not a role"),
        (send("from = []"), true, ":6: this [[access.send]] can never match, since its from is empty"),
        (send("from = [\"*\"]\nendpoints = [\"a*b\"]"), true, ":9: "),
        (send(""), true, "lacks the key from"),
        ("deny = [\"role:x\"]".into(), true, ":6: deny has \"role:x\""),
        (
            "[[access.issuer]]\nkey = \"a\"\naudience = \"b\"\nroles = [\"role:c\"]".into(),
            true,
            ":9: roles: write the role as \"c\"",
        ),
        (
            send("from = [\"role:opertor\"]"),
            false,
            ":8: from in [[access.send]] has role:opertor, which neither",
        ),
        (
            send(&format!("from = [\"{other}\"]")),
            false,
            ":6: this [[access.send]] can never match, since the hub admits no key",
        ),
        (
            "[[access.group]]\nname = \"a*\"\n[[access.group]]\nname = \"ab\"".into(),
            false,
            ":8: this [[access.group]] can never match",
        ),
    ] {
        let site = Site::new(&format!(
            "{PLAIN}[access]\nallow = [{{ key = \"{key}\", name = \"ann\", roles = [\"operator\"] }}]\n{rules}"
        ));
        let checked = site.bhd(&["--check"]).await;
        let said = format!("{}{}", checked.stdout, checked.stderr);
        assert!((checked.code == Some(1)) == is_error && said.contains(saying), "{rules}: {said}");
    }
}

#[tokio::test]
async fn an_issuers_key_loads_as_people_save_it_or_the_fault_is_named() {
    let site = Site::new(&format!("{PLAIN}[[access.issuer]]\nkey = \"app.pub\"\naudience = \"bhub\""));
    let pair = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let pem = pair.public_key_pem();
    let utf16 = Vec::from_iter(
        format!("\u{feff}{}", pem.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes),
    );
    for saved in [
        utf16,
        pem.replace('\n', " ").into(),
        format!("{pem:?}").into(),
        pem.repeat(2).into(),
        Authority::new().issue("app").cert.into(),
    ] {
        site.write("app.pub", saved);
        site.bhd(&["--check"]).await.success();
    }
    for (saved, saying) in [
        (pair.serialize_pem(), "it holds a private key"),
        (
            KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384).unwrap().public_key_pem(),
            "not an Ed25519, P-256 or RSA key",
        ),
        (r#"{"kty":"EC"}"#.into(), "JWK"),
        (String::new(), "it is empty"),
    ] {
        site.write("app.pub", saved);
        site.bhd(&["--check"]).await.assert_fails(1, saying);
    }
}
