//! Tokens: their forms, their claims and their revocation.
