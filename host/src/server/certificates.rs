//! The dates of the certificates that the gateway presents, as a server or as a client.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use rustls::pki_types::CertificateDer;
use x509_parser::time::ASN1Time;

use crate::acme::Acme;
use crate::client::tls;
use crate::config::{Config, ConfigError, Errors, FilePath};
use crate::telemetry::metrics::Report;

/// How long before expiry the warning starts. It matches the alert in deploy/monitoring.
const NOTICE: SignedDuration = SignedDuration::from_hours(14 * 24);
/// Warn only in the last fifth of a certificate's life, or a short-lived one would always warn.
const LAST_PART: i32 = 5;

/// The certificate chains in use, one per file.
#[derive(Default)]
pub(crate) struct Certificates(Vec<Certificate>);

/// A file's chain, which is valid while all of its certificates are.
pub(crate) struct Certificate {
    pub(crate) file: FilePath,
    not_before: Timestamp,
    pub(crate) not_after: Timestamp,
    chain: Vec<CertificateDer<'static>>,
}

impl Certificates {
    /// Reads all configured certificates. Unreadable files are skipped, since loading already
    /// reports them.
    pub(crate) fn read(config: &Config) -> Self {
        let listeners = config.listeners.iter().map(|listener| &listener.tls);
        let listeners = listeners.chain(config.admin.iter().map(|admin| &admin.tls)).flatten();
        let registered = config.discovery.service_routes().map(|_| &config.default_upstream);
        let upstreams = config.upstreams.iter().chain(registered);
        let redis = config.redis.iter().filter_map(|redis| redis.tls.as_ref());
        let all = (listeners.flat_map(|tls| tls.certificates.iter().map(|pair| &pair.cert)))
            .chain(upstreams.flat_map(|upstream| &upstream.tls.cert))
            .chain(redis.flat_map(|tls| &tls.cert));
        let by_name = BTreeMap::from_iter(all.map(|cert| (cert.to_string(), cert)));
        Self(by_name.into_values().filter_map(Certificate::read).collect())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Certificate> {
        self.0.iter()
    }

    /// Refuses the certificates that are not valid now, and tells how long it is until those that
    /// are not valid yet will be. Those already `in_use` are exempt, or one expired certificate
    /// would block every reload.
    pub(crate) fn refuse_invalid(&self, in_use: &Self, errors: &mut Errors) -> Option<Duration> {
        let new = || self.iter().filter(|new| in_use.iter().all(|old| old.chain != new.chain));
        let valid_in = new().filter_map(Certificate::time_until_valid).max();
        new().filter_map(Certificate::error).for_each(|error| errors.add(error));
        valid_in
    }

    /// Warnings for certificates that are not valid now, or expire soon.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = ConfigError> {
        self.iter().filter_map(|it| it.error().or_else(|| it.expires_soon()))
    }

    /// The name and the validity of each, and of those from ACME, which are named `acme:DOMAIN`.
    pub(crate) fn validities(&self, acme: &Acme) -> Vec<(String, (Timestamp, Timestamp))> {
        let files = self.iter().map(|it| (it.file.to_string(), (it.not_before, it.not_after)));
        let managed = acme.standings().into_iter();
        files
            .chain(managed.filter_map(|it| Some((format!("acme:{}", it.domain), it.validity?))))
            .collect()
    }

    pub(crate) fn report(&self, acme: &Acme, report: &mut Report) {
        for (file, (not_before, not_after)) in self.validities(acme) {
            let mut gauge = |name, help, time: Timestamp| {
                report.gauge(name, help, &[("file", &file)], time.as_second() as f64);
            };
            let help = "When a certificate that the gateway presents became valid.";
            gauge("gatewright_certificate_start_timestamp_seconds", help, not_before);
            let help = "When a certificate that the gateway presents expires.";
            gauge("gatewright_certificate_expiry_timestamp_seconds", help, not_after);
        }
    }
}

impl Certificate {
    fn read(file: &FilePath) -> Option<Self> {
        let chain = tls::certificates(file).ok()?;
        let (mut not_before, mut not_after) = (Timestamp::MIN, Timestamp::MAX);
        // The usual "never expires" date, the last second of 9999, is beyond `Timestamp`'s range.
        let time =
            |date: ASN1Time| Timestamp::from_second(date.timestamp()).unwrap_or(Timestamp::MAX);
        for (index, der) in chain.iter().enumerate() {
            let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
            // Skip a self-signed root, because the peer uses its own copy.
            if index == 0 || certificate.subject() != certificate.issuer() {
                not_before = not_before.max(time(certificate.validity().not_before));
                not_after = not_after.min(time(certificate.validity().not_after));
            }
        }
        Some(Self { file: file.clone(), not_before, not_after, chain })
    }

    /// `None` unless the certificate's validity starts in the future.
    fn time_until_valid(&self) -> Option<Duration> {
        Timestamp::now().duration_until(self.not_before).try_into().ok()
    }

    fn error(&self) -> Option<ConfigError> {
        let now = Timestamp::now();
        if now > self.not_after {
            return Some(self.complaint("expired at", self.not_after).with_fix("renew it"));
        }
        let fix = "wait until then, or correct this machine's clock";
        (now < self.not_before)
            .then(|| self.complaint("is not valid before", self.not_before).with_fix(fix))
    }

    fn expires_soon(&self) -> Option<ConfigError> {
        let notice = NOTICE.min(self.not_before.duration_until(self.not_after) / LAST_PART);
        (Timestamp::now().duration_until(self.not_after) < notice)
            .then(|| self.complaint("expires at", self.not_after).with_fix("renew it"))
    }

    fn complaint(&self, verb: &str, time: Timestamp) -> ConfigError {
        let which = if self.chain.len() == 1 { "the certificate" } else { "a certificate" };
        self.file.location.error(format!("{which} in {} {verb} {time:.0}", self.file))
    }
}
