//! Lists a store's keys from its bookkeeping. It scans in steps, so that Redis serves others between.

use std::time::SystemTime;

use super::Redis;
use crate::state::store::KeyPage;
use crate::state::{StateError, StoreId};

const FIELDS_PER_STEP: usize = 1000;

impl Redis {
    pub(in crate::state) async fn list(
        &self,
        store: StoreId<'_>,
        page: &mut KeyPage<'_>,
    ) -> Result<(), StateError> {
        let [lasting, _, deadlines] = self.names.store(store).bookkeeping();
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as f64;
        let escaped = String::from_iter(page.prefix.chars().flat_map(|it| ['\\', it]));
        for (command, index, can_expire) in [("HSCAN", lasting, false), ("ZSCAN", deadlines, true)]
        {
            let mut cursor = 0;
            loop {
                let mut scan = redis::cmd(command);
                scan.arg(&index).arg(cursor).arg("MATCH").arg(format!(":{escaped}*"));
                scan.arg("COUNT").arg(FIELDS_PER_STEP);
                let (next, fields): (u64, Vec<(String, f64)>) = self.query(&index, &scan).await?;
                let live = fields.iter().filter(|(_, deadline)| !can_expire || *deadline > now_ms);
                live.filter_map(|(field, _)| field.strip_prefix(':'))
                    .for_each(|key| page.offer(key));
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }
}
