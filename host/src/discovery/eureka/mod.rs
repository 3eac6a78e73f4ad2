//! Eureka: polls the full registry from the first server that answers.

mod applications;
mod grace;
mod registration;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_compression::tokio::bufread::GzipDecoder;
use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_TYPE};
use http::{Method, StatusCode};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

use self::grace::Grace;
pub(super) use self::registration::Registrar;
use super::registry::{self, MAX_ANSWER_BYTES};
use super::{Feed, Instance, Publisher};
use crate::client::{BufferedResponse, Client};
use crate::config::ConfigError;
use crate::config::discovery::{self as settings, Discover, RegistryUrl};

const JSON: &str = "application/json";

pub(super) struct Eureka {
    settings: settings::Eureka,
    client: Client,
    /// The index of the URL that answered last.
    preferred: AtomicUsize,
    grace: Arc<Mutex<Grace>>,
}

/// The instances that are up under one name. A catalog is sorted by name.
#[derive(Clone, PartialEq)]
pub(super) struct Service {
    /// In upper case.
    name: String,
    /// False for a name that is only a VIP address.
    is_application: bool,
    instances: Vec<Instance>,
}

struct Call<'a> {
    method: Method,
    path: &'a [&'a str],
    body: Option<&'a str>,
}

impl Eureka {
    pub(super) fn new(settings: &settings::Eureka) -> Result<Self, ConfigError> {
        let (client, grace) = (registry::client(settings.ca.as_ref())?, Arc::default());
        Ok(Self { settings: settings.clone(), client, preferred: AtomicUsize::new(0), grace })
    }

    /// A grace period outlasts a reload, unless that replaces every server.
    pub(super) fn continue_grace_of(&mut self, served: &Self) {
        if served.settings.urls.iter().any(|url| self.settings.urls.contains(url)) {
            self.grace = served.grace.clone();
        }
    }

    pub(super) fn reaches_the_same_as(&self, other: &Self) -> bool {
        self.settings.urls == other.settings.urls
            && self.settings.login() == other.settings.login()
            && self.client.trusts_the_same_as(&other.client)
    }

    pub(super) async fn follow(&self, mut feed: Publisher<Service>) {
        loop {
            match self.fetch().await {
                Ok((mut catalog, server)) => {
                    if self.grace.lock().note_answer(server, self.settings.grace) {
                        keep_the_missing(&mut catalog, &feed.last());
                    }
                    feed.publish(catalog);
                    sleep(self.settings.refresh).await;
                }
                Err(cause) => {
                    self.grace.lock().note_outage();
                    feed.fail(cause).await;
                }
            }
        }
    }

    async fn fetch(&self) -> Result<(Vec<Service>, &RegistryUrl), String> {
        let prefer_ip = self.settings.prefer_ip;
        let call = Call { method: Method::GET, path: &["apps"], body: None };
        self.call(&call, |answer| async move {
            let json = unzip(successful(answer)?).await?;
            // Parse on another thread, since megabytes of JSON would delay signals and reloads.
            let reading = tokio::task::spawn_blocking(move || applications::read(&json, prefer_ip));
            reading.await.map_err(|error| error.to_string())?
        })
        .await
    }

    /// Tries each server, until `read` accepts an answer. Also gives the server that answered.
    async fn call<T, F: Future<Output = Result<T, String>>>(
        &self,
        call: &Call<'_>,
        read: impl Fn(BufferedResponse) -> F,
    ) -> Result<(T, &RegistryUrl), String> {
        let (urls, first) = (&self.settings.urls, self.preferred.load(Relaxed));
        let mut causes = Vec::new();
        for index in (first..urls.len()).chain(0..first) {
            let outcome = match self.send(&urls[index], call).await {
                Ok(answer) => read(answer).await,
                Err(cause) => Err(cause),
            };
            match outcome {
                Ok(value) => {
                    self.preferred.store(index, Relaxed);
                    return Ok((value, &urls[index]));
                }
                Err(cause) => causes.push(format!("{}: {cause}", urls[index])),
            }
        }
        Err(causes.join("; "))
    }

    async fn send(
        &self,
        server: &RegistryUrl,
        call: &Call<'_>,
    ) -> Result<BufferedResponse, String> {
        let url = server.join(call.path);
        // Credentials in the URL take precedence. The HTTP client sends those by itself.
        let login = self.settings.login().filter(|_| url.username().is_empty());
        let request = self.client.request(call.method.clone(), url)?;
        let mut request = request.header(ACCEPT, JSON).header(ACCEPT_ENCODING, "gzip");
        if let Some((name, password)) = login {
            request = request.basic_auth(name, Some(password.expose()));
        }
        if let Some(body) = call.body {
            request = request.header(CONTENT_TYPE, JSON).body(body.to_owned());
        }
        registry::send(request, self.settings.timeout).await
    }
}

fn successful(answer: BufferedResponse) -> Result<BufferedResponse, String> {
    match answer.status {
        status if status.is_success() => Ok(answer),
        StatusCode::UNAUTHORIZED => Err("the answer is 401; check username and password".into()),
        StatusCode::NOT_FOUND => Err("the answer is 404; the URL usually ends in /eureka/".into()),
        status => Err(format!("the answer is {status}")),
    }
}

async fn unzip(answer: BufferedResponse) -> Result<Vec<u8>, String> {
    if answer.headers.get(CONTENT_ENCODING).is_none_or(|coding| coding != "gzip") {
        return Ok(answer.body);
    }
    let mut json = Vec::new();
    let mut decoder = GzipDecoder::new(&answer.body[..]).take(MAX_ANSWER_BYTES as u64 + 1);
    match decoder.read_to_end(&mut json).await {
        Ok(..=MAX_ANSWER_BYTES) => Ok(json),
        Ok(_) => Err(format!("the answer is larger than {MAX_ANSWER_BYTES} bytes")),
        Err(error) => Err(format!("the answer is not gzip: {error}")),
    }
}

fn find<'a>(catalog: &'a [Service], name: &str) -> Option<&'a Service> {
    catalog.get(catalog.binary_search_by(|service| service.name.as_str().cmp(name)).ok()?)
}

fn keep_the_missing(catalog: &mut Vec<Service>, earlier: &[Service]) {
    let missing = earlier.iter().filter(|service| find(catalog, &service.name).is_none());
    let missing: Vec<Service> = missing.cloned().collect();
    catalog.extend(missing);
    catalog.sort_by(|a, b| a.name.cmp(&b.name));
}

pub(super) async fn follow_service(name: &str, catalog: Feed<Service>, feed: Publisher<Instance>) {
    let instances = |all: &[Service]| find(all, name).map(|service| service.instances.clone());
    feed.derive(catalog, |all| instances(all).unwrap_or_default()).await;
}

pub(super) async fn follow_routed(
    eureka: Option<Arc<Eureka>>,
    catalog: Feed<Service>,
    feed: Publisher<(String, Discover)>,
) {
    let has_route = |name: &str| eureka.as_ref().is_some_and(|it| it.settings.has_route_for(name));
    feed.derive(catalog, |all| {
        let routed = all.iter().filter(|it| it.is_application && has_route(&it.name));
        routed.filter_map(|it| Some((it.name.clone(), Discover::in_eureka(&it.name)?))).collect()
    })
    .await;
}
