//! How an upstream is called: timeouts, retries and the breaker.
