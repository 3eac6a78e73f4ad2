//! The host functions of the `briefing` interface.
//!
//! Every request calls these, so they are linked by hand. Generated bindings would allocate for
//! each argument, and move large results through every layer of Wasmtime.

use simdutf8::basic::from_utf8;
use wasmtime::StoreContextMut;
use wasmtime::component::{Linker, Resource, WasmList};

use crate::identity::Check;
use crate::sandbox::bindings::briefing::{self as wit, Brief};
use crate::sandbox::bindings::hooks::Verdict;
use crate::sandbox::bindings::{Error, Reply, http, jwt, telemetry};
use crate::sandbox::host::{Host, invalid};

const INTERFACE: &str = "gatewright:filter/briefing@1.1.0";
/// The largest argument buffer that is kept for reuse by the next call.
const MAX_BUFFER_BYTES: usize = 8 << 10;

type Store<'a> = StoreContextMut<'a, Host>;
type Bytes = WasmList<u8>;
type Verified = Result<(Option<Resource<jwt::Claims>>, Brief), jwt::Rejection>;

pub(in crate::sandbox) fn link(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    let mut briefing = linker.instance(INTERFACE)?;
    briefing.func_wrap_async("next-turn", |mut store: Store, (edits,): (Bytes,)| {
        apply(&mut store, &edits, false);
        Box::new(async move {
            let host = store.data_mut();
            let next = host.next_hook(Ok(Verdict::Proceed)).await;
            Ok((next.and_then(|(phase, filter)| {
                let Some(hook) = super::briefed(phase) else {
                    (host.briefing.unbriefed, host.is_serving) = (Some((phase, filter)), false);
                    return None;
                };
                let brief = host.brief(hook);
                Some(Box::new(wit::Turn { hook, filter: filter.number, brief }))
            }),))
        })
    })?;
    briefing.func_wrap("stop", |mut store: Store, (outcome,): (Result<Reply, Error>,)| {
        store.data_mut().briefing.stop(outcome.map(Verdict::Reply));
        Ok(())
    })?;
    briefing.func_wrap("current-exchange", |_: Store, (): ()| {
        Ok((Resource::<http::Exchange>::new_own(0),))
    })?;
    briefing.func_wrap("apply", |mut store: Store, (edits,): (Bytes,)| {
        apply(&mut store, &edits, true);
        Ok(())
    })?;
    briefing.func_wrap_async("verify", |mut store: Store, (issuer, token): (Bytes, Bytes)| {
        let copy = Copied::of(&mut store, &issuer, &token);
        Box::new(async move {
            let verified = Box::new(verify(store.data_mut(), copy.parts()).await);
            copy.recycle(store.data_mut());
            Ok((verified,))
        })
    })?;
    briefing.func_wrap("first-claims", |mut store: Store, (): ()| {
        Ok((store.data_mut().claims.issue_first(),))
    })?;
    briefing.func_wrap_async(
        "find-api-key",
        |mut store: Store, (edits, key): (Bytes, Bytes)| {
            let copy = Copied::of(&mut store, &edits, &key);
            Box::new(async move {
                let found = Box::new(find_api_key(store.data_mut(), copy.parts()).await);
                copy.recycle(store.data_mut());
                Ok((found,))
            })
        },
    )?;
    briefing.func_wrap(
        "log",
        |mut store: Store, (level, prepared, rest): (telemetry::Level, Bytes, Bytes)| {
            let copy = Copied::of(&mut store, &prepared, &rest);
            store.data_mut().log_items(level, copy.parts());
            copy.recycle(store.data_mut());
            Ok(())
        },
    )
}

fn apply(store: &mut Store, edits: &Bytes, may_undo: bool) {
    if edits.len() > 0 {
        let mut copy = Copied::empty(store);
        copy.bytes.extend_from_slice(edits.as_le_slice(&*store));
        store.data_mut().apply_batch(&copy.bytes, may_undo);
        copy.recycle(store.data_mut());
    }
}

async fn verify(host: &mut Host, (issuer, token): (&[u8], &[u8])) -> Verified {
    let claims = host.check_token(text(issuer)?, text(token)?, Check::Verify).await?;
    // Check the handle limit first. `brief_on` marks the list as sent, so nothing may fail after it.
    host.claims.next_number()?;
    let brief = host.brief_on(&claims);
    Ok((host.claims.issue_unless_first(claims)?, brief))
}

async fn find_api_key(
    host: &mut Host,
    (edits, key): (&[u8], &[u8]),
) -> Result<Option<wit::ApiKey>, Error> {
    host.apply_batch(edits, false);
    host.look_up_key(text(key)?).await
}

fn text(bytes: &[u8]) -> Result<&str, Error> {
    from_utf8(bytes).map_err(|_| invalid("a text is not UTF-8"))
}

/// Two arguments copied out of guest memory. Borrowing them would borrow the store, and so prevent
/// mutable access to `Host`.
struct Copied {
    bytes: Vec<u8>,
    first_length: usize,
}

impl Copied {
    fn empty(store: &mut Store) -> Self {
        Self { bytes: std::mem::take(&mut store.data_mut().briefing.buffer), first_length: 0 }
    }

    fn of(store: &mut Store, first: &Bytes, second: &Bytes) -> Self {
        let mut copy = Self { first_length: first.len(), ..Self::empty(store) };
        copy.bytes.extend_from_slice(first.as_le_slice(&*store));
        copy.bytes.extend_from_slice(second.as_le_slice(&*store));
        copy
    }

    fn parts(&self) -> (&[u8], &[u8]) {
        self.bytes.split_at(self.first_length)
    }

    fn recycle(mut self, host: &mut Host) {
        if self.bytes.capacity() <= MAX_BUFFER_BYTES {
            self.bytes.clear();
            host.briefing.buffer = self.bytes;
        }
    }
}
