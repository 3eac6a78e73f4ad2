//! What several parts need: Java and Maven, programs from conda-forge, and HTTP calls.
