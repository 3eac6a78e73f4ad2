//! What delivering reads and writes in the file.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::params;

use super::{PARCELS, Shelf, parcel};
use crate::delivery::entry::{Millis, Parcel};
use crate::state::StateError;

/// What came of a try.
pub(in crate::delivery) enum Fate {
    Delivered,
    Again { cause: String, after: Duration },
    Dead { cause: String },
}

impl Shelf {
    /// Those that have waited longest. Of a damaged one there is only the id.
    pub(in crate::delivery) async fn due(
        &self,
        upstream: String,
        limit: usize,
    ) -> Result<Vec<Result<Parcel, String>>, StateError> {
        let due = self.database.if_present(move |connection| {
            let query = format!(
                "{PARCELS} WHERE NOT dead AND upstream = ? AND next_try <= ? \
                 ORDER BY next_try, position LIMIT ?"
            );
            let values = params![upstream, Millis::now(), limit as i64];
            connection.prepare_cached(&query)?.query_map(values, parcel)?.collect()
        });
        Ok(due.await?.unwrap_or_default())
    }

    pub(in crate::delivery) async fn settle(
        &self,
        fates: Arc<[(String, Fate)]>,
    ) -> Result<(), StateError> {
        let settled = self.database.if_present(move |connection| {
            let transaction = connection.transaction()?;
            for (id, fate) in &*fates {
                let (cause, after, dies) = match fate {
                    Fate::Delivered => {
                        transaction
                            .prepare_cached("DELETE FROM entries WHERE id = ?")?
                            .execute([id])?;
                        continue;
                    }
                    Fate::Again { cause, after } => (cause, *after, false),
                    Fate::Dead { cause } => (cause, Duration::ZERO, true),
                };
                transaction
                    .prepare_cached(
                        "UPDATE entries SET tries = tries + 1, cause = ?, next_try = ?, \
                         dead = dead OR ? WHERE id = ?",
                    )?
                    .execute(params![cause, Millis::now() + after.as_millis() as i64, dies, id])?;
            }
            transaction.commit()
        });
        settled.await.map(drop)
    }

    /// Gives the number of entries that have died of age.
    pub(in crate::delivery) async fn expire(&self, max_age: Duration) -> Result<usize, StateError> {
        let statement = "UPDATE entries SET dead = 1, cause = 'older than outbox.max-age' || \
                         coalesce('; ' || cause, '') WHERE NOT dead AND since < ?";
        let oldest = Millis::now() - max_age.as_millis() as i64;
        let died =
            self.database.if_present(move |it| it.prepare_cached(statement)?.execute([oldest]));
        Ok(died.await?.unwrap_or_default())
    }
}
