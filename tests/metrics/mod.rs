//! Metrics, and the admin API that reports on plugins, upstreams and routes.
