//! `gatewright plugin new`, `build`, `test` and `inspect`.

mod build;
mod cases;
mod go;
mod inspect;
mod new;
mod walkthrough;
