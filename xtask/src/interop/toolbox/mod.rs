//! What several parts need: Java, Maven, Spring Boot, conda-forge and HTTP calls.

pub(super) mod conda;
pub(super) mod http;
pub(super) mod java;
pub(super) mod rabbitmq;
pub(super) mod spring;
