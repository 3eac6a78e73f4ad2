//! What a listener answers by itself, ahead of every route: ACME's HTTP challenges, and the
//! redirect to HTTPS.

use std::sync::Arc;

use http::header::LOCATION;
use http::uri::Authority;
use http::{HeaderMap, Method, StatusCode};

use crate::acme::Acme;
use crate::exchange::{Exchange, Failure, Kind, ListenerFacts, Response};

const CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

pub(super) struct ListenerAnswers(pub(super) Arc<Acme>);

impl ListenerAnswers {
    pub(super) fn takes(&self, exchange: &Exchange) -> bool {
        !exchange.facts.secure
            && (self.proof(exchange).is_some() || redirect_port(exchange, 0).is_some())
    }

    pub(super) fn answer(&self, exchange: &Exchange) -> Result<Response, Failure> {
        if let Some(proof) = self.proof(exchange) {
            return Ok(Response::local(StatusCode::OK, HeaderMap::new(), proof));
        }
        let head = &exchange.request.head;
        let asked = head.public_host().and_then(|host| host.parse::<Authority>().ok());
        let asked = asked.ok_or(Failure::new(Kind::BadRequest, "the request has no Host"))?;
        let port = redirect_port(exchange, asked.port_u16().unwrap_or(ListenerFacts::HTTP_PORT));
        let port = match port.ok_or(Failure::new(Kind::NoRoute, "the challenge is over"))? {
            ListenerFacts::HTTPS_PORT => String::new(),
            port => format!(":{port}"),
        };
        let location = format!("https://{}{port}{}", asked.host(), head.target).try_into();
        let location = location.map_err(|cause| Failure::caused_by(Kind::BadRequest, &cause))?;
        // After a 301, clients would repeat a POST as a GET.
        let status = match head.method {
            Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
            _ => StatusCode::PERMANENT_REDIRECT,
        };
        Ok(Response::local(status, HeaderMap::from_iter([(LOCATION, location)]), ""))
    }

    fn proof(&self, exchange: &Exchange) -> Option<String> {
        self.0.http_proof(exchange.request.head.target.path().strip_prefix(CHALLENGE_PATH)?)
    }
}

fn redirect_port(exchange: &Exchange, asked: u16) -> Option<u16> {
    exchange.facts.listener.as_ref()?.redirect_port(asked)
}
