//! Configuration from a URL, included files, and plugins by URL.
