//! Kubernetes: a Service's ready endpoints, by a list and then watches.

mod slices;

use std::path::{Path, PathBuf};
use std::time::Duration;

use http::{Method, StatusCode};
use serde::Deserialize;
use tokio::time::{Instant, sleep_until, timeout};

use self::slices::{Metadata, Slice, Slices};
use super::registry::{self, POLL_SPACING};
use super::{Instance, Publisher};
use crate::client::{self, Client, RequestBuilder};
use crate::config::discovery::{self as settings, KubernetesService, RegistryUrl};
use crate::config::{ConfigError, environment};

const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";
/// Kept short, since a dead connection is noticed only when its watch fails to end on time.
const WATCH_TIME: Duration = Duration::from_secs(50);
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_EVENT_BYTES: usize = 4 << 20;

pub(super) struct Kubernetes {
    pub(super) client: Client,
    settings: settings::Kubernetes,
}

/// One service on one API server.
struct Session<'a> {
    client: &'a Client,
    server: &'a RegistryUrl,
    token_file: Option<PathBuf>,
    namespace: String,
    service: &'a KubernetesService,
    slices: Slices,
    version: String,
}

#[derive(Deserialize)]
struct List {
    metadata: Metadata,
    items: Option<Vec<Slice>>,
}

#[derive(Deserialize)]
struct Event {
    #[serde(rename = "type")]
    kind: String,
    object: Slice,
}

/// How a watch ended.
#[derive(PartialEq)]
enum Next {
    Watch,
    /// The server no longer has the events since our version.
    List,
}

impl Kubernetes {
    pub(super) fn new(settings: &settings::Kubernetes) -> Result<Self, ConfigError> {
        Ok(Self { client: registry::client(settings.ca.as_ref())?, settings: settings.clone() })
    }

    pub(super) async fn follow(&self, service: &KubernetesService, mut feed: Publisher<Instance>) {
        loop {
            if let Err(cause) = self.list_and_watch(service, &mut feed).await {
                feed.fail(cause).await;
            }
        }
    }

    async fn list_and_watch(
        &self,
        service: &KubernetesService,
        feed: &mut Publisher<Instance>,
    ) -> Result<(), String> {
        let settings = &self.settings;
        let server = settings.url.clone().map_or_else(own_api_server, Ok)?;
        // Use the pod's service account only when no `url` is set, so it never goes to another
        // cluster.
        let of_pod = |name| settings.url.is_none().then(|| Path::new(SERVICE_ACCOUNT).join(name));
        let pod_ca = of_pod("ca.crt").filter(|_| settings.ca.is_none());
        let pod_client = pod_ca.map(|ca| Client::new(Some(&ca))).transpose()?;
        let named = service.namespace.as_deref().or(settings.namespace.as_deref());
        let namespace = match (named, of_pod("namespace")) {
            (None, Some(file)) => read(&file, "the pod's namespace")?,
            _ => named.unwrap_or("default").to_owned(),
        };
        let mut session = Session {
            client: pod_client.as_ref().unwrap_or(&self.client),
            server: &server,
            token_file: settings.token_file.as_ref().map(|it| it.path.clone()).or(of_pod("token")),
            namespace,
            service,
            slices: Slices::default(),
            version: String::new(),
        };
        session.run(feed).await.map_err(|cause| format!("{server}: {cause}"))
    }
}

impl Session<'_> {
    /// Ends without an error when it is time to list again.
    async fn run(&mut self, feed: &mut Publisher<Instance>) -> Result<(), String> {
        let answer = registry::send(self.request(&[])?, TIMEOUT).await?;
        check_status(answer.status)?;
        let list: List = client::parse_json(&answer.body)?;
        drop(answer);
        for slice in list.items.into_iter().flatten() {
            self.slices.put(slice, self.service)?;
        }
        self.version = list.metadata.resource_version;
        feed.publish(self.slices.instances()?);
        loop {
            let asked = Instant::now();
            let watched = timeout(WATCH_TIME + TIMEOUT, self.watch(feed)).await;
            // Wait longer after a failed watch. A successful list resets the backoff, so a server
            // that only refuses watches would be asked ten times a second.
            let spacing = if matches!(watched, Ok(Ok(_))) { 1 } else { 4 };
            sleep_until(asked + POLL_SPACING * spacing).await;
            if watched.map_err(|_| "a watch has gone silent")?? == Next::List {
                return Ok(());
            }
        }
    }

    async fn watch(&mut self, feed: &mut Publisher<Instance>) -> Result<Next, String> {
        let request = self.request(&[
            ("watch", "1"),
            ("allowWatchBookmarks", "true"),
            ("resourceVersion", &self.version),
            ("timeoutSeconds", &WATCH_TIME.as_secs().to_string()),
        ])?;
        let mut response = request.send().await.map_err(client::describe)?;
        if response.status() == StatusCode::GONE {
            return Ok(Next::List);
        }
        check_status(response.status())?;
        let mut line = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(client::describe)? {
            for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
                if line.len() + piece.len() > MAX_EVENT_BYTES {
                    return Err(format!("an event is larger than {MAX_EVENT_BYTES} bytes"));
                }
                line.extend_from_slice(piece);
                if piece.ends_with(b"\n") && self.apply(&std::mem::take(&mut line))? == Next::List {
                    return Ok(Next::List);
                }
            }
            feed.publish(self.slices.instances()?);
        }
        Ok(Next::Watch)
    }

    fn apply(&mut self, line: &[u8]) -> Result<Next, String> {
        let Event { kind, object } = client::parse_json(line)?;
        let version = object.metadata.resource_version.clone();
        match kind.as_str() {
            "ADDED" | "MODIFIED" => self.slices.put(object, self.service)?,
            "DELETED" => self.slices.remove(&object),
            "BOOKMARK" => {}
            _ if object.code == StatusCode::GONE => return Ok(Next::List),
            _ => return Err(format!("a watch failed with {}", object.code)),
        }
        self.version = version;
        Ok(Next::Watch)
    }

    fn request(&self, query: &[(&str, &str)]) -> Result<RequestBuilder, String> {
        let path =
            ["apis", "discovery.k8s.io", "v1", "namespaces", &self.namespace, "endpointslices"];
        let mut url = self.server.join(&path);
        let selector = format!("kubernetes.io/service-name={}", &*self.service.name);
        url.query_pairs_mut().append_pair("labelSelector", &selector).extend_pairs(query);
        let request = self.client.request(Method::GET, url)?;
        // Read for each request, as the token is replaced while the pod runs.
        match &self.token_file {
            Some(file) => Ok(request.bearer_auth(read(file, "the token file")?)),
            None => Ok(request),
        }
    }
}

fn check_status(status: StatusCode) -> Result<(), String> {
    match status {
        StatusCode::OK => Ok(()),
        StatusCode::UNAUTHORIZED => Err("the answer is 401; check the token".into()),
        StatusCode::FORBIDDEN => {
            Err("the answer is 403; let the account list and watch endpointslices".into())
        }
        status => Err(format!("the answer is {status}")),
    }
}

fn own_api_server() -> Result<RegistryUrl, String> {
    let host = environment("KUBERNETES_SERVICE_HOST")
        .ok_or("the gateway is not in a pod; set url in [discovery.kubernetes]")?;
    let host = if host.contains(':') { format!("[{host}]") } else { host };
    let port = environment("KUBERNETES_SERVICE_PORT").unwrap_or_else(|| "443".into());
    RegistryUrl::parse(&format!("https://{host}:{port}"))
        .map_err(|_| "KUBERNETES_SERVICE_HOST and KUBERNETES_SERVICE_PORT make no URL".into())
}

fn read(file: &Path, what: &str) -> Result<String, String> {
    let failed = |error| format!("cannot read {what}: {error}");
    Ok(std::fs::read_to_string(file).map_err(failed)?.trim().to_owned())
}
