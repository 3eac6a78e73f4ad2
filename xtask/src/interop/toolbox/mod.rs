//! What several parts need: Java, Maven, Spring Boot, conda-forge, Kubernetes and HTTP calls.

pub(super) mod conda;
pub(super) mod http;
pub(crate) mod java;
pub(super) mod kubernetes;
pub(super) mod rabbitmq;
pub(crate) mod spring;
