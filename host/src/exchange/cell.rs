//! Owns a request's exchange, and lends it to a plugin's instance for the length of a hook.
//!
//! A Wasmtime store cannot hold a reference, so the exchange is moved into the store and back. The
//! hook's future borrows the cell mutably meanwhile, and refills it even when it is cancelled, so
//! nothing else can find the cell empty.

use std::ops::{Deref, DerefMut};

use super::{Exchange, Facts};

const IS_LENT: &str = "a hook gives the exchange back before it ends";

pub(crate) struct ExchangeCell(Option<Box<Exchange>>);

impl ExchangeCell {
    pub(crate) fn new(facts: Facts) -> Self {
        Self(Some(Box::new(Exchange::new(facts))))
    }

    pub(crate) fn lend(&mut self) -> Box<Exchange> {
        self.0.take().expect(IS_LENT)
    }

    pub(crate) fn is_lent(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn give_back(&mut self, exchange: Box<Exchange>) {
        self.0 = Some(exchange);
    }
}

impl Deref for ExchangeCell {
    type Target = Exchange;

    fn deref(&self) -> &Exchange {
        self.0.as_deref().expect(IS_LENT)
    }
}

impl DerefMut for ExchangeCell {
    fn deref_mut(&mut self) -> &mut Exchange {
        self.0.as_deref_mut().expect(IS_LENT)
    }
}
