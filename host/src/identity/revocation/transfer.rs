//! Taking logouts over from another store. They only take access away, so adding them is safe.

use super::{Cursor, Reading, Revocations};
use crate::state::Durable;
use crate::telemetry::log;

/// Adds the logouts that `target` lacks, and gives their number.
pub(crate) async fn copy_logouts(source: &Durable, target: &Durable) -> Result<usize, String> {
    let (source, target) = (Revocations::read_whole(source).await?, Revocations::new(target));
    if target.take_over(&source) == 0 {
        return Ok(0);
    }
    target.start_over(&mut Cursor { has_inherited: true, ..Cursor::default() }).await?;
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

    async fn read_whole(place: &Durable) -> Result<Self, String> {
        let all = Self::new(place);
        match all.read(&mut Cursor::default(), &all.list).await? {
            Reading::Complete => Ok(all),
            Reading::Replaced => Err("their store was replaced as it was being read".into()),
        }
    }

    fn take_over(&self, other: &Self) -> usize {
        self.list.write().merge(&other.list.read()).len()
    }
}
