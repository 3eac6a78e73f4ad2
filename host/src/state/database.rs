//! The data folder, and the SQLite files in it. Nothing is created until something is written.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, TransactionBehavior};
use tokio::sync::Mutex;

use super::StateError;

/// How long another process, such as the command line, may keep a file locked.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

/// `server.data-dir`.
#[derive(Clone, PartialEq)]
pub(crate) struct DataDir(Arc<Path>);

/// One file's layout. Its version, kept in `user_version`, is the number of migrations applied.
pub(crate) struct Format {
    pub(crate) file: &'static str,
    /// A released one never changes; a new layout is a new entry.
    pub(crate) migrations: &'static [&'static str],
}

/// One connection, opened on first use. Its calls take turns, off the caller's thread.
#[derive(Clone)]
pub(crate) struct Database {
    folder: DataDir,
    format: &'static Format,
    open: Arc<Mutex<Option<Open>>>,
}

struct Open {
    connection: Connection,
    /// Tells whether the path still leads to this file.
    inode: u64,
}

impl DataDir {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self(path.into())
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.0.join(file)
    }

    /// Makes the folder, for its owner alone, unless it is there.
    pub(crate) fn create(&self) -> Result<(), String> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.0).map_err(|cause| {
            format!(
                "cannot create {}: {cause}; set server.data-dir to a folder that the gateway may \
                 write",
                self.0.display()
            )
        })
    }
}

impl Database {
    pub(crate) fn new(folder: &DataDir, format: &'static Format) -> Self {
        Self { folder: folder.clone(), format, open: Arc::default() }
    }

    /// Runs `work` if the file exists, and gives None if it does not.
    pub(crate) async fn if_present<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<Option<T>, StateError> {
        self.off_thread(|database, open| {
            let exists = open.is_some() || database.inode()?.is_some();
            exists.then(|| database.run(open, work)).transpose()
        })
        .await
    }

    /// Runs `work`, creating the file if need be. What it commits is on the disk when this returns.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StateError> {
        self.off_thread(|database, open| database.run(open, work)).await
    }

    fn path(&self) -> PathBuf {
        self.folder.path(self.format.file)
    }

    fn inode(&self) -> Result<Option<u64>, String> {
        match self.path().metadata() {
            Ok(file) => Ok(Some(file.ino())),
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(cause.to_string()),
        }
    }

    /// Calls wait for their turn here, so that however many there are, they take one thread.
    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &mut Option<Open>) -> Result<T, String> + Send + 'static,
    ) -> Result<T, StateError> {
        let (database, mut open) = (self.clone(), self.open.clone().lock_owned().await);
        let done = tokio::task::spawn_blocking(move || {
            // Nobody else sees a file that was deleted or replaced, nor writes a revocation to it.
            if let Some(Open { inode, .. }) = *open
                && database.inode()? != Some(inode)
            {
                *open = None;
            }
            work(&database, &mut open)
        });
        (done.await.unwrap_or_else(|cause| Err(cause.to_string())))
            .map_err(|cause| StateError::Unavailable(format!("{}: {cause}", self.path().display())))
    }

    fn run<T>(
        &self,
        slot: &mut Option<Open>,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> Result<T, String> {
        let open = match slot {
            Some(open) => open,
            None => slot.insert(self.open().map_err(|cause| cause.to_string())?),
        };
        work(&mut open.connection).map_err(|cause| cause.to_string())
    }

    fn open(&self) -> Result<Open, Box<dyn std::error::Error>> {
        self.folder.create()?;
        // SQLite would let everyone read a file of its own making. An existing one is left alone:
        // closing any descriptor of it would drop the locks that this process holds.
        match File::options().write(true).create_new(true).mode(0o600).open(self.path()) {
            Err(cause) if cause.kind() != std::io::ErrorKind::AlreadyExists => Err(cause)?,
            _ => {}
        }
        let inode = self.path().metadata()?.ino();
        let mut connection = Connection::open(self.path())?;
        connection.busy_timeout(LOCK_PATIENCE)?;
        use_write_ahead_log(&connection)?;
        connection.pragma_update(None, "synchronous", "full")?;
        migrate(&mut connection, self.format.migrations)?;
        Ok(Open { connection, inode })
    }
}

/// When two processes switch a new file over at once, SQLite fails one of them without waiting.
fn use_write_ahead_log(connection: &Connection) -> rusqlite::Result<()> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    let is_busy =
        |cause: &rusqlite::Error| cause.sqlite_error_code() == Some(ErrorCode::DatabaseBusy);
    loop {
        match connection.pragma_update(None, "journal_mode", "wal") {
            Err(cause) if is_busy(&cause) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(5));
            }
            result => return result,
        }
    }
}

fn migrate(
    connection: &mut Connection,
    migrations: &[&str],
) -> Result<(), Box<dyn std::error::Error>> {
    let version = |connection: &Connection| {
        connection.pragma_query_value(None, "user_version", |row| row.get::<_, u32>(0))
    };
    let latest = u32::try_from(migrations.len())?;
    if version(connection)? == latest {
        return Ok(());
    }
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let found = version(&transaction)?;
    let pending = migrations.get(found as usize..).ok_or_else(|| {
        format!(
            "its format is version {found}, and this release knows {latest}; upgrade the gateway"
        )
    })?;
    pending.iter().try_for_each(|migration| transaction.execute_batch(migration))?;
    transaction.pragma_update(None, "user_version", latest)?;
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CREATE: &str = "CREATE TABLE notes (text TEXT); INSERT INTO notes VALUES ('kept')";
    static FIRST: Format = Format { file: "notes.db", migrations: &[CREATE] };
    static SECOND: Format = Format {
        file: "notes.db",
        migrations: &[CREATE, "ALTER TABLE notes ADD COLUMN rank INTEGER DEFAULT 7"],
    };

    #[tokio::test]
    async fn a_file_is_made_on_first_need_then_migrated_and_never_downgraded() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = DataDir::new(scratch.path().join("data"));
        let first = Database::new(&folder, &FIRST);
        assert_eq!(first.if_present(|_| Ok(())).await, Ok(None));
        assert!(!scratch.path().join("data").exists());
        first.call(|_| Ok(())).await.unwrap();

        let read =
            |it: &mut Connection| it.query_row("SELECT * FROM notes", [], |row| row.try_into());
        let row = Database::new(&folder, &SECOND).if_present(read).await;
        assert_eq!(row, Ok(Some(("kept".to_owned(), 7))));

        let refusal = Database::new(&folder, &FIRST).call(|_| Ok(())).await.unwrap_err();
        assert!(refusal.to_string().contains("upgrade the gateway"), "{refusal}");
    }
}
