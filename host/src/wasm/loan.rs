//! Lends a store the exchange for one call, and takes it back however the call ends.

use wasmtime::Store;

use super::host::{Host, Phase};
use super::tape::Tape;
use crate::exchange::Exchange;

pub(super) struct Loan<'a> {
    pub(super) store: &'a mut Store<Host>,
    exchange: &'a mut Box<Exchange>,
    tape: Option<&'a mut Tape>,
}

impl<'a> Loan<'a> {
    pub(super) fn new(
        store: &'a mut Store<Host>,
        phase: Phase,
        exchange: &'a mut Box<Exchange>,
        tape: Option<&'a mut Tape>,
    ) -> Self {
        store.set_epoch_deadline(1);
        store.data_mut().begin(phase);
        let mut loan = Self { store, exchange, tape };
        loan.swap();
        loan
    }

    fn swap(&mut self) {
        let host = self.store.data_mut();
        std::mem::swap(&mut host.exchange, self.exchange);
        if let Some(tape) = &mut self.tape {
            std::mem::swap(&mut host.tape, tape);
        }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.swap();
        self.store.data_mut().claims.empty();
    }
}
