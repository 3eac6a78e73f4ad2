//! Taking logouts over from another store. They only take access away, so adding them is safe.

use super::{Cursor, ReadError, Revocations};
use crate::state::Durable;
use crate::telemetry::log;

/// Adds the logouts that `target` lacks, and gives their number.
pub(crate) async fn copy_logouts(source: &Durable, target: &Durable) -> Result<usize, String> {
    let source = Revocations::read_whole(source).await.map_err(|cause| cause.to_string())?;
    let target = Revocations::new(target);
    if target.take_over(&source) == 0 {
        return Ok(0);
    }
    let mut cursor = Cursor { has_inherited: true, ..Cursor::default() };
    target.start_over(&mut cursor).await.map_err(|cause| cause.to_string())?;
    let missing = target.unsaved.lock().len();
    target.save().await.map(|()| missing)
}

impl Revocations {
    /// Puts into the list what the last generation knew, and what the data folder has from earlier
    /// runs. Tells whether there was anything.
    pub(super) async fn merge_earlier(&self) -> bool {
        let mut count = 0;
        if let Some(folder) = self.durable.folder_beside_redis() {
            match Self::read_whole(&folder).await {
                Ok(local) => count += self.take_over(&local),
                Err(cause) => log!(Error, "cannot read the data folder's logouts", cause = cause),
            }
        }
        let predecessor = self.predecessor.lock().take();
        count + predecessor.map_or(0, |it| self.take_over(&it)) > 0
    }

    async fn read_whole(place: &Durable) -> Result<Self, ReadError> {
        let all = Self::new(place);
        all.read(&mut Cursor::default(), &all.list).await?;
        Ok(all)
    }

    fn take_over(&self, other: &Self) -> usize {
        self.list.write().merge(&other.list.read()).len()
    }
}
