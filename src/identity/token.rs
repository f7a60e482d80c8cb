//! Checks signed tokens (JWT, RFC 7519), and signs the hub's own. No error repeats a token.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;
use serde_json::Value;

use crate::protocol::KeyId;
use crate::protocol::roles::{LONGEST_CLIENT_NAME, MOST_ROLES, check_role, is_client_name};

/// The seconds by which an issuer's clock may be ahead, for `nbf`. There is no such allowance for `exp`.
const CLOCK_ALLOWANCE: f64 = 60.0;

/// A public key, and the one algorithm that it is used with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct IssuerKey {
    algorithm: Algorithm,
    bytes: Vec<u8>,
}

/// Somebody whose tokens admit their bearers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Issuer {
    pub(crate) keys: Vec<IssuerKey>,
    pub(crate) audience: String,
    /// The roles that its tokens may have. `None` for any.
    pub(crate) roles: Option<Vec<String>>,
}

/// What a good token says.
pub(crate) struct Token {
    signer: IssuerKey,
    audience: String,
    pub(crate) name: String,
    pub(crate) roles: Vec<String>,
    /// The key that its bearer must prove.
    pub(crate) key: Option<KeyId>,
    /// In seconds since 1970.
    pub(crate) expires: f64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Claims {
    sub: Value,
    aud: Value,
    exp: Value,
    nbf: Value,
    roles: Value,
    key: Value,
}

/// Why one key of one issuer does not accept a token. Of several, the last kind says the most.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Mismatch {
    Algorithm,
    Signature,
    Audience(String),
    Claims(String),
}

impl IssuerKey {
    /// From a DER SubjectPublicKeyInfo.
    pub(crate) fn new(der: &[u8]) -> Result<Self, &'static str> {
        use x509_parser::oid_registry::{OID_EC_P256, OID_SIG_ED25519};
        use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo};
        use x509_parser::public_key::PublicKey;

        let (_, key) = SubjectPublicKeyInfo::from_der(der).map_err(|_| "a public key in it is damaged")?;
        let curve = key.algorithm.parameters.as_ref().and_then(|curve| curve.as_oid().ok());
        let algorithm = match key.parsed() {
            Ok(PublicKey::RSA(rsa)) if (2041..=8192).contains(&rsa.key_size()) => Algorithm::RS256,
            Ok(PublicKey::RSA(_)) => return Err("an RSA key must have 2048 to 8192 bits"),
            _ if curve == Some(OID_EC_P256) => Algorithm::ES256,
            _ if key.algorithm.algorithm == OID_SIG_ED25519 => Algorithm::EdDSA,
            _ => return Err("it is not an Ed25519, P-256 or RSA key"),
        };
        Ok(Self { algorithm, bytes: key.subject_public_key.data.to_vec() })
    }

    pub(crate) fn is_ed25519(&self) -> bool {
        self.algorithm == Algorithm::EdDSA
    }

    fn check(&self, issuer: &Issuer, jwt: &str, now: f64) -> Result<Token, Mismatch> {
        let key = match self.algorithm {
            Algorithm::RS256 => DecodingKey::from_rsa_der(&self.bytes),
            Algorithm::ES256 => DecodingKey::from_ec_der(&self.bytes),
            _ => DecodingKey::from_ed_der(&self.bytes),
        };
        let mut validation = Validation::new(self.algorithm);
        validation.set_required_spec_claims(&["aud", "exp", "sub"]);
        validation.set_audience(&[&issuer.audience]);
        // `Token::new` checks the times, since the hub needs them more exactly than in whole seconds.
        validation.validate_exp = false;
        let error = match jsonwebtoken::decode::<Claims>(jwt, &key, &validation) {
            Ok(token) => return Token::new(self, issuer, token.claims, now).map_err(Mismatch::Claims),
            Err(error) => error.into_kind(),
        };
        Err(match error {
            ErrorKind::InvalidAlgorithm => Mismatch::Algorithm,
            ErrorKind::InvalidSignature => Mismatch::Signature,
            ErrorKind::InvalidAudience => {
                let found =
                    jsonwebtoken::dangerous::insecure_decode_claims::<Claims>(jwt).unwrap_or_default().aud;
                Mismatch::Audience(format!(
                    "its aud is {:.80}, and this hub expects \"{}\"",
                    found.to_string(),
                    issuer.audience
                ))
            }
            ErrorKind::MissingRequiredClaim(claim) => Mismatch::Claims(match claim.as_str() {
                "aud" => format!("it needs aud, which must be \"{}\"", issuer.audience),
                "exp" => "it needs exp, as a number of seconds since 1970".into(),
                _ => "it needs sub, as text".into(),
            }),
            _ => Mismatch::Claims("it is damaged, or its header or claims cannot be read".into()),
        })
    }
}

impl Token {
    fn new(signer: &IssuerKey, issuer: &Issuer, claims: Claims, now: f64) -> Result<Self, String> {
        let (expires, name) = (claims.exp.as_f64().unwrap_or(0.0), claims.sub.as_str().unwrap_or_default());
        let starts =
            if claims.nbf.is_null() { 0.0 } else { claims.nbf.as_f64().ok_or("its nbf is not a number")? };
        let roles = serde_json::from_value::<Option<Vec<String>>>(claims.roles);
        let roles = roles.map_err(|_| "its roles must be a list of text")?.unwrap_or_default();
        let key = serde_json::from_value(claims.key).map_err(|_| "its key must be a k. address")?;
        if expires <= now {
            Err(format!("it expired {:.0} s ago, by the hub's clock", (now - expires).ceil()))
        } else if expires > 1e11 {
            Err("its exp is thousands of years away; give it in seconds, and not in milliseconds".into())
        } else if starts > now + CLOCK_ALLOWANCE {
            Err(format!("its nbf is {:.0} s from now, by the hub's clock", starts - now))
        } else if !is_client_name(name) {
            Err(format!("its sub must have 1 to {LONGEST_CLIENT_NAME} bytes, and no control character"))
        } else if roles.len() > MOST_ROLES {
            Err(format!("it has more than {MOST_ROLES} roles"))
        } else if let Some(role) = roles.iter().find(|role| !issuer.may_give(role)) {
            Err(format!("its issuer may not give the role \"{role:.64}\" (roles in [[access.issuer]])"))
        } else {
            roles.iter().try_for_each(|role| check_role(role))?;
            Ok(Self {
                signer: signer.clone(),
                audience: issuer.audience.clone(),
                name: name.into(),
                roles,
                key,
                expires,
            })
        }
    }
}

impl Issuer {
    fn may_give(&self, role: &str) -> bool {
        self.roles.as_ref().is_none_or(|roles| roles.iter().any(|given| given == role))
    }

    /// What stands in for the key of a bearer with this name. It is stored with mail, so it must not depend on the order of the
    /// issuers. It comes from the first key, so that it is the same whichever has signed.
    pub(crate) fn bearer_id(&self, name: &str) -> Option<KeyId> {
        let (key, audience) = (&self.keys.first()?.bytes, &self.audience);
        let lengths = format!("bearer {} {} ", key.len(), audience.len());
        Some(KeyId::of_public_key(&[lengths.as_bytes(), key, audience.as_bytes(), name.as_bytes()].concat()))
    }

    /// Whether it would accept a token that has been checked before, perhaps under other settings.
    pub(crate) fn stands_by(&self, token: &Token) -> bool {
        self.keys.contains(&token.signer)
            && self.audience == token.audience
            && token.roles.iter().all(|role| self.may_give(role))
    }
}

/// Gives what the token says, or what its developer must change. `now` is in seconds since 1970.
pub(crate) fn check(issuers: &[Issuer], jwt: &str, now: f64) -> Result<Token, String> {
    let algorithm =
        algorithm_of(jwt).ok_or("it is not a JWT, which has three parts with dots between them")?;
    let keys = || issuers.iter().flat_map(|issuer| issuer.keys.iter().map(move |key| (issuer, key)));
    let mut closest = Mismatch::Algorithm;
    for (issuer, key) in keys().filter(|(_, key)| algorithm.parse().ok() == Some(key.algorithm)) {
        match key.check(issuer, jwt, now) {
            Ok(token) => return Ok(token),
            Err(mismatch) => closest = closest.max(mismatch),
        }
    }
    Err(match closest {
        Mismatch::Algorithm => {
            let known =
                std::collections::BTreeSet::from_iter(keys().map(|(_, key)| format!("{:?}", key.algorithm)));
            format!(
                "its alg is \"{algorithm:.16}\", and this hub's issuers use {}",
                Vec::from_iter(known).join(" and ")
            )
        }
        Mismatch::Signature => "it is not signed by the key of any of this hub's issuers".into(),
        Mismatch::Audience(why) | Mismatch::Claims(why) => why,
    })
}

/// Read apart from the rest, so that an algorithm which the crate does not know can be named.
fn algorithm_of(jwt: &str) -> Option<String> {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    let [header, _, _] = Vec::from_iter(jwt.splitn(4, '.'))[..] else { return None };
    let header: Value = serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(header).ok()?).ok()?;
    header["alg"].as_str().map(str::to_owned)
}

/// Signs these claims with an Ed25519 key in PKCS#8.
#[cfg(feature = "daemon")]
pub(crate) fn sign(private_key: &[u8], claims: &Value) -> Option<String> {
    let key = jsonwebtoken::EncodingKey::from_ed_der(private_key);
    jsonwebtoken::encode(&jsonwebtoken::Header::new(Algorithm::EdDSA), claims, &key).ok()
}
