//! The exchanges with the CA: the account, an order from start to end, and when it wants a certificate renewed.

use std::ops::Range;
use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeType, Error, Identifier, NewAccount,
    NewOrder, Order, OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};

use super::challenges::Challenges;
use super::failure::Failure;
use super::folder::StoredAccount;
use super::setup::Setup;
use crate::transport::credentials::Credentials;

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(180));

/// The stored account, if there is one. This fetches the CA's directory, so it fails if the CA is down.
pub(super) async fn stored_account(setup: &Setup) -> Result<Option<Account>, Failure> {
    let Some(stored) = setup.folder.account()? else { return Ok(None) };
    match Account::builder_with_http(Box::new(setup.https.clone())).from_credentials(stored.credentials).await
    {
        Err(Error::KeyRejected) => {
            tracing::warn!("the key of the stored ACME account is damaged, and the account will be replaced");
            Ok(None)
        }
        account => Ok(Some(account?)),
    }
}

pub(super) async fn new_account(setup: &Setup) -> Result<Account, Failure> {
    let (section, contact) = (&setup.section, contact(setup));
    let contact = contact.as_deref();
    let request = NewAccount {
        contact: contact.as_slice(),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let builder = Account::builder_with_http(Box::new(setup.https.clone()));
    let (account, credentials) =
        builder.create(&request, section.directory.clone(), setup.external_account.as_ref()).await?;
    setup.folder.save_account(&StoredAccount { credentials, email: section.email.clone() }).await?;
    Ok(account)
}

/// Tells the CA of a change of `email`.
pub(super) async fn update_contact(setup: &Setup, account: &Account) -> Result<(), Failure> {
    if let Some(stored) = setup.folder.account()?.filter(|stored| stored.email != setup.section.email) {
        account.update_contacts(contact(setup).as_deref().as_slice()).await?;
        setup.folder.save_account(&StoredAccount { email: setup.section.email.clone(), ..stored }).await?;
    }
    Ok(())
}

fn contact(setup: &Setup) -> Option<String> {
    setup.section.email.as_ref().map(|email| format!("mailto:{email}"))
}

/// The CA's window for renewal (RFC 9773), and when to ask again. `None` if the CA has no such information.
pub(super) async fn renewal_window(
    account: &Account,
    certificate: &Credentials,
) -> Result<Option<(Range<i64>, Duration)>, Failure> {
    let Some(id) = identifier(certificate) else { return Ok(None) };
    match account.renewal_info(&id).await {
        Ok((info, wait)) => Ok(Some((
            info.suggested_window.start.unix_timestamp()..info.suggested_window.end.unix_timestamp(),
            wait,
        ))),
        Err(Error::Unsupported(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

fn identifier(certificate: &Credentials) -> Option<CertificateIdentifier<'_>> {
    certificate.pair().cert.first()?.try_into().ok()
}

/// Gets a certificate with a new key, and gives both as PEM.
pub(super) async fn order(
    setup: &Setup,
    account: &Account,
    (challenges, preferred): (&Challenges, &[ChallengeType]),
    replaces: Option<&Credentials>,
) -> Result<String, Failure> {
    let names = &setup.section.names;
    let mut order =
        place(account, &Vec::from_iter(names.iter().cloned().map(Identifier::Dns)), replaces).await?;
    let offered = challenges.begin();
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status != AuthorizationStatus::Pending {
            continue;
        }
        let kind =
            preferred.iter().find(|kind| authorization.challenges.iter().any(|offer| offer.r#type == **kind));
        let mut challenge = kind.and_then(|kind| authorization.challenge(kind.clone())).ok_or_else(|| {
            Failure::new(Failure::OTHER, "the CA offers no challenge over TLS; set http_address in [acme]")
        })?;
        if challenge.r#type == ChallengeType::Http01 {
            offered.add_http(&challenge.token, &challenge.key_authorization());
        } else {
            offered
                .add_tls(&challenge.identifier().to_string(), &challenge.key_authorization())
                .map_err(Error::Other)?;
        }
        challenge.set_ready().await?;
    }
    let status = order.poll_ready(&POLLING).await;
    if !matches!(status, Ok(OrderStatus::Ready)) {
        let unexplained = status
            .err()
            .map_or_else(|| Failure::new(Failure::OTHER, "the CA refused the order"), Failure::from);
        return Err(why_refused(&mut order).await.unwrap_or(unexplained));
    }
    drop(offered);

    let cannot_make = |error| {
        Failure::new(Failure::OTHER, format_args!("cannot make a request for a certificate: {error}"))
    };
    let mut params = CertificateParams::new(Vec::from_iter(names.iter().cloned())).map_err(cannot_make)?;
    params.distinguished_name = DistinguishedName::new();
    let key = KeyPair::generate().map_err(cannot_make)?;
    order.finalize_csr(params.serialize_request(&key).map_err(cannot_make)?.der()).await?;
    Ok(key.serialize_pem() + &order.poll_certificate(&POLLING).await?)
}

/// An order that names the certificate which it replaces is free of Let's Encrypt's limits. The CA may refuse just that
/// part, as when the certificate was issued to an account that is lost.
async fn place(
    account: &Account,
    names: &[Identifier],
    replaces: Option<&Credentials>,
) -> Result<Order, Error> {
    if let Some(id) = replaces.and_then(identifier) {
        match account.new_order(&NewOrder::new(names).replaces(id)).await {
            Err(Error::Api(problem)) if matches!(problem.status, Some(429 | 500..)) => {
                return Err(problem.into());
            }
            Err(Error::Other(error)) if error.is::<Failure>() => return Err(Error::Other(error)),
            Err(_) => {}
            placed => return placed,
        }
    }
    account.new_order(&NewOrder::new(names)).await
}

/// The order itself often says only that it is invalid. The reason is with the challenge.
async fn why_refused(order: &mut Order) -> Option<Failure> {
    let mut authorizations = order.authorizations();
    while let Some(Ok(mut authorization)) = authorizations.next().await {
        let challenges = &authorization.refresh().await.ok()?.challenges;
        if let Some(problem) = challenges.iter().find_map(|challenge| challenge.error.as_ref()) {
            return Some(problem.into());
        }
    }
    None
}
