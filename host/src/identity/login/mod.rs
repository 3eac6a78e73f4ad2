//! Logging browsers in at an issuer.
