//! The gateway's own entry in Eureka.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::uri::Scheme;
use http::{Method, StatusCode};
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::{UdpSocket, lookup_host};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::{Call, Eureka, successful};
use crate::config::discovery::Registration;
use crate::telemetry::log;

const LONGEST_RETRY: Duration = Duration::from_secs(5);
const TIME_TO_DEREGISTER: Duration = Duration::from_secs(2);
/// The lease lasts this many heartbeats, as with Eureka's defaults of 30 and 90 seconds.
const HEARTBEATS_IN_A_LEASE: u64 = 3;

/// Keeps the gateway registered as the serving generation's settings ask.
#[derive(Default)]
pub(in crate::discovery) struct Registrar(Mutex<State>);

#[derive(Default)]
struct State {
    /// Dropping the sender makes the task deregister and end.
    lease: Option<(Arc<Lease>, oneshot::Sender<()>)>,
    /// A new task waits for this one to deregister, since both may use the same instance id.
    last_task: Option<JoinHandle<()>>,
}

struct Lease {
    eureka: Arc<Eureka>,
    settings: Registration,
    listener: (SocketAddr, Scheme),
}

struct Entry {
    application: String,
    id: String,
    json: String,
}

impl Registrar {
    pub(in crate::discovery) fn announce(
        &self,
        eureka: Option<&Arc<Eureka>>,
        listener: Option<&(SocketAddr, Scheme)>,
    ) {
        let lease = eureka.zip(listener).and_then(|(eureka, listener)| {
            let settings = eureka.settings.register.clone()?;
            Some(Arc::new(Lease { eureka: eureka.clone(), settings, listener: listener.clone() }))
        });
        let mut state = self.0.lock();
        let served = state.lease.as_ref().map(|(served, _)| served);
        if served.zip(lease.as_ref()).is_some_and(|(old, new)| old.is_same_as(new)) {
            return;
        }
        state.lease = None;
        let Some(lease) = lease else { return };
        let ((stop, stopped), before) = (oneshot::channel(), state.last_task.take());
        state.lease = Some((lease.clone(), stop));
        state.last_task = Some(tokio::spawn(async move {
            if let Some(before) = before {
                let _ = before.await;
            }
            lease.stay_registered(stopped).await;
        }));
    }

    pub(in crate::discovery) async fn withdraw(&self) {
        let State { lease, last_task } = std::mem::take(&mut *self.0.lock());
        drop(lease);
        if let Some(task) = last_task {
            let _ = task.await;
        }
    }
}

impl Lease {
    fn is_same_as(&self, other: &Self) -> bool {
        self.settings == other.settings
            && self.listener == other.listener
            && self.eureka.reaches_the_same_as(&other.eureka)
    }

    async fn stay_registered(&self, stopped: oneshot::Receiver<()>) {
        let mut entry = None;
        tokio::select! {
            biased;
            _ = stopped => {}
            () = self.keep_alive(&mut entry) => {}
        }
        let Some(entry) = entry else { return };
        let outcome = timeout(TIME_TO_DEREGISTER, self.ask(Method::DELETE, &entry)).await;
        match outcome.unwrap_or_else(|_| Err(format!("no answer within {TIME_TO_DEREGISTER:?}"))) {
            Ok(_) => log!(Info, "deregistered from Eureka"),
            Err(cause) => log!(Warn, "cannot deregister from Eureka", cause = cause),
        }
    }

    async fn keep_alive(&self, entry: &mut Option<Entry>) {
        let (mut is_registered, mut failure) = (false, None);
        loop {
            let cause = self.renew(entry, &mut is_registered).await.err();
            if let Some(cause) = cause.as_ref().filter(|_| cause != failure) {
                log!(Warn, "cannot register with Eureka", cause = cause);
            }
            failure = cause;
            let pause = self.settings.heartbeat;
            sleep(if failure.is_some() { pause.min(LONGEST_RETRY) } else { pause }).await;
        }
    }

    async fn renew(
        &self,
        entry: &mut Option<Entry>,
        is_registered: &mut bool,
    ) -> Result<(), String> {
        let entry = match entry {
            Some(entry) => entry,
            None => entry.insert(self.entry().await?),
        };
        if *is_registered && self.ask(Method::PUT, entry).await? {
            return Ok(());
        }
        let path = ["apps", &entry.application];
        let call = Call { method: Method::POST, path: &path, body: Some(&entry.json) };
        self.eureka.call(&call, |answer| async { successful(answer) }).await?;
        *is_registered = true;
        log!(Info, "registered with Eureka");
        Ok(())
    }

    /// Tells whether the server knew the entry.
    async fn ask(&self, method: Method, entry: &Entry) -> Result<bool, String> {
        let call = Call { method, path: &["apps", &entry.application, &entry.id], body: None };
        let is_known = |answer: crate::client::BufferedResponse| async {
            match answer.status {
                StatusCode::NOT_FOUND => Ok(false),
                _ => successful(answer).map(|_| true),
            }
        };
        Ok(self.eureka.call(&call, is_known).await?.0)
    }

    async fn entry(&self) -> Result<Entry, String> {
        let (settings, (listener, scheme)) = (&self.settings, &self.listener);
        let host = settings.host.as_ref().map(|host| host.value.clone());
        let ip = match host.as_ref().and_then(|host| host.parse().ok()) {
            Some(ip) => ip,
            None if listener.ip().is_unspecified() => self.own_address(listener.ip()).await?,
            None => listener.ip(),
        };
        let host = host.unwrap_or_else(|| ip.to_string());
        let port = settings.port.map_or(listener.port(), u16::from);
        let tls = settings.tls.unwrap_or(*scheme == Scheme::HTTPS);
        let (name, application) = (&*settings.name, settings.name.to_ascii_uppercase());
        let id =
            settings.id.as_ref().map_or(format!("{host}:{name}:{port}"), |id| id.value.clone());
        let heartbeat = settings.heartbeat.as_secs_f64().ceil() as u64;
        let json = json!({ "instance": {
            "instanceId": id,
            "app": application,
            "hostName": host,
            "ipAddr": ip,
            "status": "UP",
            "vipAddress": name,
            "secureVipAddress": name,
            "port": { "$": port, "@enabled": (!tls).to_string() },
            "securePort": { "$": if tls { port } else { 443 }, "@enabled": tls.to_string() },
            "metadata": settings.metadata,
            "leaseInfo": {
                "renewalIntervalInSecs": heartbeat,
                "durationInSecs": heartbeat * HEARTBEATS_IN_A_LEASE,
            },
            "dataCenterInfo": {
                "@class": "com.netflix.appinfo.InstanceInfo$DefaultDataCenterInfo",
                "name": "MyOwn",
            },
        }});
        Ok(Entry { application, id, json: json.to_string() })
    }

    /// The address from which this host reaches Eureka. Connecting a UDP socket sends nothing.
    async fn own_address(&self, listening: IpAddr) -> Result<IpAddr, String> {
        for server in &self.eureka.settings.urls {
            let url = server.join(&[]);
            let (host, port) = (url.host_str(), url.port_or_known_default());
            let name = format!("{}:{}", host.unwrap_or_default(), port.unwrap_or_default());
            let Ok(peers) = lookup_host(name).await else { continue };
            let mut peers: Vec<_> =
                peers.filter(|it| it.is_ipv4() || listening.is_ipv6()).collect();
            peers.sort();
            for peer in peers {
                let any = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { listening };
                if let Ok(socket) = UdpSocket::bind((any, 0)).await
                    && socket.connect(peer).await.is_ok()
                    && let Ok(own) = socket.local_addr()
                {
                    return Ok(own.ip());
                }
            }
        }
        Err("no route leads to a server, so the gateway's address is unknown".into())
    }
}
