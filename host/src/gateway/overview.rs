//! A generation, as an operator is shown it.
