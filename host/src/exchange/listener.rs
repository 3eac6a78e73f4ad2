//! What a request's way depends on of the listener that it came by.

use crate::config::{Listener, RedirectToHttps};

pub(crate) struct ListenerFacts {
    /// Empty if it has none.
    pub(crate) name: String,
    pub(crate) port: u16,
    pub(crate) is_secure: bool,
    pub(crate) redirect: RedirectToHttps,
    /// The port of the listener that serves HTTPS to the public.
    https_port: Option<u16>,
}

impl ListenerFacts {
    pub(crate) const HTTP_PORT: u16 = 80;
    pub(crate) const HTTPS_PORT: u16 = 443;

    pub(crate) fn of(listener: &Listener, all: &[Listener]) -> Self {
        let secure = all.iter().filter_map(|it| Some((it.address.port(), it.tls.as_ref()?)));
        let public = secure.min_by_key(|(_, tls)| tls.client_ca.is_some());
        Self {
            name: listener.name.as_deref().cloned().unwrap_or_default(),
            port: listener.address.port(),
            is_secure: listener.tls.is_some(),
            redirect: listener.redirect_to_https,
            https_port: public.map(|(port, _)| port),
        }
    }

    /// Whether a request that comes by it needs to know.
    pub(crate) fn matters(&self) -> bool {
        !self.name.is_empty() || self.redirect != RedirectToHttps::No
    }

    /// The port to redirect a client to that has asked for `asked`. None if it does not redirect.
    pub(crate) fn redirect_port(&self, asked: u16) -> Option<u16> {
        match self.redirect {
            RedirectToHttps::No => None,
            RedirectToHttps::ToPort(port) => Some(port),
            // If the client asked for another port, ports are mapped on the way, as for a container.
            RedirectToHttps::ToUsualPort => {
                Some(self.https_port.filter(|_| asked == self.port).unwrap_or(Self::HTTPS_PORT))
            }
        }
    }
}
