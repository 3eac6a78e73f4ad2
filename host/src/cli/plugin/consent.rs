//! Asking before a build installs something.

use std::io::{IsTerminal, stderr, stdin};

#[derive(Clone, Copy)]
pub(super) enum Consent {
    /// By `--yes`.
    Given,
    Ask,
}

impl Consent {
    /// With no terminal to ask on, the answer is no.
    pub(super) fn to(self, question: &str) -> bool {
        match self {
            Self::Given => true,
            Self::Ask if stdin().is_terminal() && stderr().is_terminal() => {
                eprint!("{question} [Y/n] ");
                let mut answer = String::new();
                stdin().read_line(&mut answer).is_ok_and(|bytes| bytes > 0)
                    && matches!(answer.trim().to_lowercase().as_str(), "" | "y" | "yes")
            }
            Self::Ask => false,
        }
    }
}
