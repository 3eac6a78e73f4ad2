//! Decides where API keys and logouts are stored: in the data folder or in Redis. When a new
//! configuration changes the place, they are copied over, or the load is refused.

mod place;

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};

use self::place::{PLACE_FILE, Place};
use crate::config::fallback::Substitute;
use crate::config::{self, Config, ConfigError, Grant};
use crate::identity::api_keys::{ApiKeys, Relation};
use crate::identity::copy_logouts;
use crate::state::{DataDir, Durable, Redis, RedisIdentity};
use crate::telemetry::log;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// The least timeout for Redis calls here. `redis.timeout` is tuned for requests, and a load or a
/// command can wait longer.
const MIN_REDIS_TIMEOUT: Duration = Duration::from_secs(10);
const ABANDON: &str = "run `gatewright data abandon` to go on without them";

/// What one configuration says about storage.
#[derive(Clone)]
pub(crate) struct Storage {
    file: PathBuf,
    folder: DataDir,
    redis: Option<config::Redis>,
    place: Place,
    /// Whether anything in the configuration checks API keys or takes logouts.
    is_used: bool,
    /// Whether the data folder is needed for anything else: the outbox, or the admin token.
    has_other_data: bool,
}

/// How far [`Storage::prepare`] came.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Prepared {
    Done,
    /// A data folder from the first release has keys that could not be compared with those in
    /// Redis. They may have been moved long ago, so the gateway serves and compares them later.
    Postponed,
}

/// How many keys and logouts were written to the new place.
pub(crate) struct Moved {
    pub(crate) keys: usize,
    pub(crate) logouts: usize,
}

impl Storage {
    pub(crate) fn of(config: &Config, folder: DataDir) -> Result<Self, ConfigError> {
        let identity = config.redis.as_ref().map(RedisIdentity::of).transpose()?;
        let mut fallbacks = config.routes.iter().filter_map(|route| route.fallback.as_ref());
        Ok(Self {
            file: config.location.origin().name().to_owned(),
            folder,
            redis: config.redis.clone(),
            place: identity.map_or(Place::DataFolder, Place::Redis),
            is_used: reads_api_keys(config) || config.issuers.iter().any(|it| it.client.is_some()),
            has_other_data: fallbacks.any(|it| matches!(it.substitute, Substitute::Outbox))
                || config.admin.as_ref().is_some_and(|admin| admin.token.is_none()),
        })
    }

    /// Contacts nothing.
    pub(crate) fn open(&self) -> Result<Durable, ConfigError> {
        let redis =
            self.redis.clone().map(|it| Redis::new(&it.waiting_at_least(MIN_REDIS_TIMEOUT)));
        Ok(Durable::new(&self.folder, redis.transpose()?))
    }

    /// Claims the data folder, and copies the keys and logouts if their place has changed. Runs
    /// before this configuration serves. `served` is the storage in use until then, and stays
    /// usable.
    pub(super) async fn prepare(&self, served: Option<&Self>) -> Result<Prepared, ConfigError> {
        if self.uses_folder() {
            // Ignore errors here. Whatever needs to write to the folder reports them.
            drop(self.folder.create());
            self.folder.check_owner()?;
        }
        if !self.is_used {
            return Ok(Prepared::Done);
        }
        let recorded = self.recorded_place()?;
        let in_use = served.filter(|it| it.is_used).map(|it| &it.place);
        let old = in_use.or(recorded.as_ref()).unwrap_or(&Place::DataFolder);
        // A command, or another gateway that shares the folder, may already have moved the data.
        if [Some(old), recorded.as_ref()].into_iter().flatten().any(|it| it.is(&self.place))
            || (*old == Place::DataFolder && self.folder.is_forbidden())
            || (in_use.is_none() && self.has_recorded_redis_id().await)
        {
            return Ok(Prepared::Done);
        }
        let is_upgrade = in_use.is_none() && recorded.is_none();
        let source = match served.filter(|it| it.place.is(old)) {
            Some(served) => served.open()?,
            None if *old == Place::DataFolder => Durable::Folder(self.folder.clone()),
            None => return Err(self.refusal(old, "a start has no access to the old place")),
        };
        // Other gateways may use a Redis that has keys, so never overwrite those automatically.
        let may_copy = |relation| match relation {
            Relation::Unused | Relation::OldCopy => true,
            Relation::Original => self.redis.is_none(),
            Relation::UpToDate | Relation::Diverged => false,
        };
        let target = self.open()?;
        let copied = ApiKeys::new(&target).copy_from(&ApiKeys::new(&source), may_copy).await;
        let (relation, keys) = match copied {
            Ok(copied) => copied,
            Err(cause) if is_upgrade => {
                log!(
                    Warn,
                    "cannot yet compare the data folder's API keys with Redis",
                    cause = cause
                );
                return Ok(Prepared::Postponed);
            }
            Err(cause) => return Err(self.refusal(old, cause)),
        };
        match relation {
            Relation::UpToDate => {}
            // The first release did not record the place. Its keys may have been moved manually.
            _ if is_upgrade => log!(
                Warn,
                "the data folder has API keys that differ from those in Redis, and are not used",
                fix = "delete api-keys.db if they were moved before"
            ),
            _ => return Err(self.refusal(old, "the new place has keys of its own")),
        }
        // Logouts in the data folder need no copy: a gateway on Redis reads them at startup.
        if *old != Place::DataFolder {
            copy_logouts(&source, &target).await.map_err(|cause| self.refusal(old, cause))?;
        }
        if keys > 0 {
            log!(Warn, "API keys carried over", from = old, to = self.place; keys = keys);
        }
        Ok(Prepared::Done)
    }

    fn uses_folder(&self) -> bool {
        self.is_used || self.has_other_data
    }

    /// Completes once `gatewright data` has resolved the conflict for which a reload was refused.
    pub(super) async fn settled(refused: Option<&Self>) {
        let Some(refused) = refused else { return std::future::pending().await };
        while !refused.is_recorded() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Retries `prepare` after [`Prepared::Postponed`], until the place is recorded.
    pub(super) async fn finish_later(self) {
        loop {
            tokio::time::sleep(RETRY_INTERVAL).await;
            if self.folder.path(PLACE_FILE).exists() {
                return;
            }
            if self.prepare(None).await.is_ok_and(|it| it == Prepared::Done) {
                return self.commit(None);
            }
        }
    }

    /// Records the place once this configuration serves, and copies late changes from `replaced`.
    pub(super) fn commit(&self, replaced: Option<Self>) {
        if !self.is_used {
            return;
        }
        match self.record_place() {
            Ok(()) => drop(tokio::spawn(self.clone().record_redis_id())),
            Err(cause) => {
                log!(Warn, "cannot record where API keys and logouts are kept", cause = cause);
            }
        }
        if let Some(old) = replaced.filter(|it| it.is_used && !it.place.is(&self.place)) {
            let new = self.clone();
            tokio::spawn(async move {
                if let Err(cause) = new.catch_up_with(&old).await {
                    let cause = format!("{cause:#}");
                    log!(Warn, "the last changes were not carried over", cause = cause);
                }
            });
        }
    }

    /// Copies what was written to the old place between the first copy and the switch.
    async fn catch_up_with(&self, old: &Self) -> anyhow::Result<()> {
        let (source, target) = (old.open()?, self.open()?);
        copy_logouts(&source, &target).await.map_err(anyhow::Error::msg)?;
        let is_old_copy = |relation| relation == Relation::OldCopy;
        let (source, target) = (ApiKeys::new(&source), ApiKeys::new(&target));
        if target.copy_from(&source, is_old_copy).await?.0 != Relation::UpToDate {
            target.copy_refusals_from(&source).await?;
            bail!(
                "of the keys in {}, only which are revoked or disabled was taken over",
                old.place
            );
        }
        Ok(())
    }

    /// Fails if the gateway still uses keys in another place. Revoking a key in this
    /// configuration's place would then have no effect.
    pub(crate) async fn check_keys_are_here(&self) -> anyhow::Result<()> {
        let recorded = self.recorded_place()?;
        let old = recorded.as_ref().unwrap_or(&Place::DataFolder);
        if !self.is_used || old.is(&self.place) || self.has_recorded_redis_id().await {
            return Ok(());
        }
        if *old == Place::DataFolder {
            let local = ApiKeys::new(&Durable::Folder(self.folder.clone()));
            let relation = ApiKeys::new(&self.open()?).relation_to(&local).await?;
            let was_moved_by_hand = recorded.is_none() && relation == Relation::Diverged;
            if relation == Relation::UpToDate || was_moved_by_hand {
                return Ok(());
            }
        }
        Err(self.refusal(old, "no gateway has carried them over yet").into())
    }

    /// The error that a start with this configuration would give, judging only by the data folder.
    pub(crate) fn warning(&self) -> Option<ConfigError> {
        if !self.uses_folder() {
            return None;
        }
        match self.folder.check_owner().and_then(|()| self.recorded_place()) {
            Ok(Some(old @ Place::Redis(_))) if self.is_used && !old.is(&self.place) => Some(
                self.refusal(&old, "unless both are one Redis, only a reload can carry them over"),
            ),
            Ok(_) => None,
            Err(refusal) => Some(refusal),
        }
    }

    /// Copies keys and logouts from `source`, or from the data folder if it is None. For a key on
    /// both sides the source's version wins, but a revoked or disabled key is not reactivated.
    pub(crate) async fn move_from(&self, source: Option<&Self>) -> anyhow::Result<Moved> {
        let source = match (source, self.recorded_place()?) {
            (Some(source), _) => source.open()?,
            (None, None | Some(Place::DataFolder)) if self.redis.is_some() => {
                Durable::Folder(self.folder.clone())
            }
            (None, old) => bail!(
                "the gateway last used {}; with --from, name a configuration that says where the \
                 keys and logouts are",
                old.unwrap_or(Place::DataFolder)
            ),
        };
        let target = self.open()?;
        let copied = ApiKeys::new(&target).copy_from(&ApiKeys::new(&source), |_| true).await;
        let (_, keys) = copied.context("cannot move the API keys")?;
        let logouts = copy_logouts(&source, &target).await.map_err(anyhow::Error::msg);
        let logouts = logouts.context("cannot move the logouts")?;
        self.record_place().map_err(anyhow::Error::msg)?;
        Ok(Moved { keys, logouts })
    }

    fn refusal(&self, old: &Place, why: impl fmt::Display) -> ConfigError {
        let new = &self.place;
        let cause = format!(
            "the API keys and logouts are in {old}, and this configuration keeps them in {new}: {why}"
        );
        let fix = match old {
            Place::DataFolder => format!("run `gatewright data move` to move them, or {ABANDON}"),
            Place::Redis(_) => format!(
                "run `gatewright data move --from OLD.toml` to move them, where OLD.toml has the \
                 earlier [redis]; or {ABANDON}"
            ),
        };
        ConfigError::in_file(&self.file, cause).with_fix(fix)
    }
}

fn reads_api_keys(config: &Config) -> bool {
    let is_granted = config.plugins.iter().any(|plugin| {
        plugin.allow.read.as_ref().is_some_and(|it| it.grant().allows(Grant::API_KEYS))
    });
    is_granted || config.filters.iter().any(|it| it.uses_stored_keys())
}
