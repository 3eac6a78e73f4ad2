//! The dashboard as it is served.
