//! A Service's EndpointSlices, and the instances in them.

use std::collections::HashMap;

use serde::Deserialize;

use crate::config::discovery::{KubernetesService, Port};
use crate::discovery::Instance;

/// A slice holds 100 endpoints by default, and at most 1,000.
const MAX_SLICES: usize = 1000;
const MAX_ENDPOINTS: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Metadata {
    name: String,
    pub(super) resource_version: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Slice {
    pub(super) metadata: Metadata,
    address_type: String,
    endpoints: Option<Vec<Endpoint>>,
    ports: Option<Vec<SlicePort>>,
    /// Set when a watch fails, and sends a Status object in place of a slice.
    pub(super) code: u16,
}

#[derive(Deserialize)]
struct Endpoint {
    addresses: Option<Vec<String>>,
    conditions: Option<Conditions>,
}

#[derive(Deserialize)]
struct Conditions {
    ready: Option<bool>,
    serving: Option<bool>,
    terminating: Option<bool>,
}

/// An endpoint that can take requests.
#[derive(Clone, Copy, PartialEq)]
enum State {
    Ready,
    /// Its pod is shutting down, but still passes its readiness probe.
    Terminating,
}

#[derive(Deserialize)]
struct SlicePort {
    name: Option<String>,
    port: Option<u16>,
    protocol: Option<String>,
}

/// The usable instances of each slice, by the slice's name.
#[derive(Default)]
pub(super) struct Slices(HashMap<String, ParsedSlice>);

struct ParsedSlice {
    is_ipv6: bool,
    /// An error if it has usable endpoints but not the port.
    instances: Result<Vec<(State, Instance)>, &'static str>,
}

impl Slices {
    pub(super) fn put(&mut self, slice: Slice, of: &KubernetesService) -> Result<(), String> {
        let parsed =
            ParsedSlice { is_ipv6: slice.address_type == "IPv6", instances: slice.instances(of) };
        self.0.insert(slice.metadata.name, parsed);
        if self.0.len() > MAX_SLICES {
            return Err(format!("the service has more than {MAX_SLICES} EndpointSlices"));
        }
        Ok(())
    }

    pub(super) fn remove(&mut self, slice: &Slice) {
        self.0.remove(&slice.metadata.name);
    }

    /// As with kube-proxy, terminating pods get requests only while no pod is ready.
    pub(super) fn instances(&self) -> Result<Vec<Instance>, String> {
        let group = |(state, ipv6): (State, bool)| -> Vec<Instance> {
            let slices = self.0.values().filter(|slice| slice.is_ipv6 == ipv6);
            let all = slices.flat_map(|slice| slice.instances.iter().flatten());
            all.filter(|(its, _)| *its == state).map(|(_, instance)| instance.clone()).collect()
        };
        // A dual-stack service lists each pod twice, so only one family is used.
        let best_first = [State::Ready, State::Terminating].map(|it| [(it, false), (it, true)]);
        let mut groups = best_first.into_iter().flatten().map(group);
        let found = groups.find(|group| !group.is_empty()).unwrap_or_default();
        match self.0.values().find_map(|slice| slice.instances.as_ref().err()) {
            Some(cause) if found.is_empty() => Err((*cause).to_owned()),
            _ => Ok(Instance::ordered(found)),
        }
    }
}

impl Endpoint {
    /// The API defines an absent `ready` or `serving` as true, and an absent `terminating` as false.
    fn state(&self) -> Option<State> {
        match self.conditions {
            None | Some(Conditions { ready: None | Some(true), .. }) => Some(State::Ready),
            Some(Conditions { serving: None | Some(true), terminating: Some(true), .. }) => {
                Some(State::Terminating)
            }
            Some(_) => None,
        }
    }
}

impl Slice {
    fn instances(&self, of: &KubernetesService) -> Result<Vec<(State, Instance)>, &'static str> {
        let all = self.endpoints.iter().flatten();
        let usable = all.filter_map(|it| Some((it.state()?, it.addresses.as_ref()?.first()?)));
        let usable = Vec::from_iter(usable.take(MAX_ENDPOINTS));
        if usable.is_empty() {
            return Ok(Vec::new());
        }
        let port = self.port(of)?;
        let instance =
            |(state, host): (_, &String)| Some((state, Instance::new(of.tls, host, port, 1)?));
        Ok(usable.into_iter().filter_map(instance).collect())
    }

    fn port(&self, of: &KubernetesService) -> Result<u16, &'static str> {
        let is_tcp = |port: &&SlicePort| port.protocol.as_deref().is_none_or(|it| it == "TCP");
        let ports: Vec<&SlicePort> = self.ports.iter().flatten().filter(is_tcp).collect();
        let named = |name: &str| ports.iter().find(|it| it.name.as_deref() == Some(name))?.port;
        match (&of.port, &ports[..]) {
            (Some(Port::Number(number)), _) => Ok(*number),
            (Some(Port::Name(name)), _) => {
                named(name).ok_or("the service has no TCP port of that name")
            }
            (None, [SlicePort { port: Some(only), .. }]) => Ok(*only),
            (None, _) => named(if of.tls { "https" } else { "http" })
                .ok_or("the service does not have exactly one TCP port; set port in discover"),
        }
    }
}
