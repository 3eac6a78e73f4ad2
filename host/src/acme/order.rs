//! One order at an ACME authority.

use std::pin::Pin;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AccountBuilder, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, Error,
    HttpClient, Identifier, NewAccount, NewOrder, Order, OrderStatus, RetryPolicy,
};

use super::Plan;
use super::certificate::Issued;
use crate::client::{self, Client, Limits};
use crate::config::acme::Challenge;

const LIMITS: Limits = Limits { time: Duration::from_secs(30), bytes: 1 << 20 };
const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(Duration::from_secs(90));

/// The gateway's own client, which has its trusted authorities and its limits.
struct Http(Client);

/// Also gives the credentials to keep.
pub(super) async fn new_account(plan: &Plan) -> anyhow::Result<(Account, String)> {
    let contact = plan.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact = contact.as_deref();
    let account = NewAccount {
        contact: contact.as_slice(),
        terms_of_service_agreed: true,
        only_return_existing: false,
    };
    let (account, credentials) =
        builder(plan)?.create(&account, plan.directory.clone(), None).await?;
    Ok((account, serde_json::to_string(&credentials)?))
}

/// None if the credentials cannot be read.
pub(super) async fn known_account(
    plan: &Plan,
    credentials: &str,
) -> anyhow::Result<Option<Account>> {
    let Ok(credentials) = serde_json::from_str(credentials) else { return Ok(None) };
    Ok(Some(builder(plan)?.from_credentials(credentials).await?))
}

pub(super) fn is_unknown_account(error: &anyhow::Error) -> bool {
    let Some(Error::Api(problem)) = error.downcast_ref() else { return false };
    problem.r#type.as_deref() == Some("urn:ietf:params:acme:error:accountDoesNotExist")
}

/// `publish` is given a key authorization, and returns once the listeners answer with it.
pub(super) async fn place(
    account: &Account,
    plan: &Plan,
    challenge: Challenge,
    publish: impl Fn(String) -> Pin<Box<dyn Future<Output = anyhow::Result<()>> + Send>>,
) -> anyhow::Result<Issued> {
    let (kind, name) = match challenge {
        Challenge::Http => (ChallengeType::Http01, "http-01"),
        Challenge::TlsAlpn => (ChallengeType::TlsAlpn01, "tls-alpn-01"),
    };
    let mut order =
        account.new_order(&NewOrder::new(&[Identifier::Dns(plan.domain.clone())])).await?;
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        if authorization.status != AuthorizationStatus::Valid {
            let offered = authorization.challenge(kind.clone());
            let mut offered = offered.with_context(|| format!("the authority offers no {name}"))?;
            publish(offered.key_authorization().as_str().into()).await?;
            offered.set_ready().await?;
        }
    }
    match order.poll_ready(&POLLING).await {
        Ok(OrderStatus::Ready) => {}
        outcome => {
            let general =
                || outcome.map_or_else(|it| it.to_string(), |_| "no cause was given".into());
            bail!("{name} failed: {}", refusal(&mut order).await.unwrap_or_else(general));
        }
    }
    let key = order.finalize().await?;
    Issued::new(&plan.directory, order.poll_certificate(&POLLING).await?, key)
}

/// What the authority says of the challenge that failed.
async fn refusal(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await?.ok()?;
    let challenges = &authorization.refresh().await.ok()?.challenges;
    challenges.iter().find_map(|it| it.error.as_ref()).map(ToString::to_string)
}

fn builder(plan: &Plan) -> anyhow::Result<AccountBuilder> {
    let client = Client::new(plan.ca.as_deref()).map_err(|cause| anyhow!(cause))?;
    Ok(Account::builder_with_http(Box::new(Http(client))))
}

impl HttpClient for Http {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let (head, body) = request.into_parts();
        let url = head.uri.to_string().parse().map_err(|_| "the authority named no URL".into());
        let prepared = url.and_then(|url| self.0.request(head.method, url));
        let failure = |cause: String| Error::Other(cause.into());
        Box::pin(async move {
            let Ok(body) = body.collect().await;
            let request = prepared.map_err(failure)?.headers(head.headers).body(body.to_bytes());
            let answer = client::send(request, LIMITS).await.map_err(failure)?;
            let mut response = http::Response::new(Full::new(Bytes::from(answer.body)));
            (*response.status_mut(), *response.headers_mut()) = (answer.status, answer.headers);
            Ok(response.into())
        })
    }
}
