//! Who is calling. Everything that keeps callers apart goes by this one value.
//!
//! It is read from the identity attributes, which only a filter with the identity grant can set.
//! The gateway adds the issuer whenever such a filter names a user, so that two issuers' users `1`
//! are never taken for each other.

use std::net::IpAddr;

use aws_lc_rs::digest::{Context, SHA256};
use gatewright_rules::attributes;

use super::{Attributes, Exchange};
use crate::runtime::fair_share::{ClientId, Owner};

#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    /// The name of the application, such as its API key's.
    pub(crate) consumer: Option<&'a str>,
    /// The issuer of `subject` or `claims`.
    pub(crate) issuer: Option<&'a str>,
    pub(crate) subject: Option<&'a str>,
    /// A hash of a verified token's claims, which stands in if there is no subject.
    pub(crate) claims: Option<&'a str>,
    /// Identifies the caller only if there is no consumer, subject or claims.
    pub(crate) address: IpAddr,
}

impl Exchange {
    pub(crate) fn caller(&self) -> Caller<'_> {
        Caller::of(&self.attributes, self.facts.client_ip)
    }

    /// Whom this request's resources are charged to. It changes when a filter names the caller.
    pub(crate) fn owner(&self) -> Owner {
        Owner::new(self.facts.route_id(), self.caller().client_id())
    }
}

impl Caller<'_> {
    pub(crate) const CONSUMER: &'static str = attributes::CONSUMER;
    pub(crate) const SUBJECT: &'static str = attributes::SUBJECT;
    pub(crate) const ISSUER: &'static str = attributes::ISSUER;
    pub(crate) const CLAIMS: &'static str = attributes::CLAIMS;
    pub(crate) const RECHECK: &'static str = attributes::RECHECK;

    pub(crate) fn of(attributes: &Attributes, address: IpAddr) -> Caller<'_> {
        let attribute = |name: &str| attributes.get(name).filter(|value| !value.is_empty());
        let subject = attribute(Caller::SUBJECT);
        Caller {
            consumer: attribute(Caller::CONSUMER),
            issuer: attribute(Caller::ISSUER),
            subject,
            claims: attribute(Caller::CLAIMS).filter(|_| subject.is_none()),
            address,
        }
    }

    pub(crate) fn is_user(&self) -> bool {
        self.subject.or(self.claims).is_some()
    }

    pub(crate) fn is_identified(&self) -> bool {
        self.is_user() || self.consumer.is_some()
    }

    pub(crate) fn client_id(&self) -> ClientId {
        match self.is_identified() {
            true => ClientId::of_caller([self.consumer, self.issuer, self.subject, self.claims]),
            false => ClientId::of_address(self.address),
        }
    }

    /// Equal for two requests exactly when they have the same caller.
    pub(crate) fn digest(&self) -> [u8; 32] {
        self.digest_with(b"")
    }

    /// A hash of the caller and of `text`. Upstreams and the outbox keep these, so the hash must be
    /// the same in every release.
    pub(crate) fn digest_with(&self, text: &[u8]) -> [u8; 32] {
        let address = (!self.is_identified()).then(|| self.address.to_string());
        let names = [self.consumer, self.subject, address.as_deref()];
        let names = names.map(|name| name.unwrap_or_default().as_bytes());
        let origin = [self.issuer, self.claims].map(|it| it.unwrap_or_default().as_bytes());
        let origin = origin.into_iter().filter(|_| self.issuer.or(self.claims).is_some());
        let mut hash = Context::new(&SHA256);
        for field in names.into_iter().chain([text]).chain(origin) {
            hash.update(&(field.len() as u64).to_be_bytes());
            hash.update(field);
        }
        let mut digest = [0; 32];
        digest.copy_from_slice(hash.finish().as_ref());
        digest
    }
}
