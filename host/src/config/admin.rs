//! `[admin]`: the listener for operators and their tools.
