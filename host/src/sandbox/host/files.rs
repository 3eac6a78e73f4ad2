//! A plugin's `files`: as the read-only folder /files of `wasi:filesystem`, and as the interface `files`.
//!
//! They are in memory, so a guest uses no file descriptor and never waits for a disk. A handle needs no
//! state either: its number says which file it is.

use bytes::Bytes;
use gatewright_rules::message::check_body_size;
use wasmtime::component::Resource;
use wasmtime_wasi::p2::bindings::filesystem::preopens;
use wasmtime_wasi::p2::bindings::filesystem::types::{
    self, Advice, Descriptor, DescriptorFlags, DescriptorStat, DescriptorType, DirectoryEntry,
    DirectoryEntryStream, ErrorCode, MetadataHashValue, NewTimestamp, OpenFlags, PathFlags,
};
use wasmtime_wasi::p2::{
    DynInputStream, DynOutputStream, FsError, FsResult, InputStream, Pollable, StreamError,
    StreamResult,
};

use super::{Host, shorten};
use crate::sandbox::bindings::{Error, files as wit};

/// The folder's number. A file's is its position among the plugin's files, plus one.
const FOLDER: u32 = 0;
const MAX_READ_BYTES: u64 = 1 << 20;

type Handle = Resource<Descriptor>;

/// The position of the next file in a listing of the folder.
struct Listing(usize);

/// What is left of a file.
struct Reading(Bytes);

impl Host {
    fn file_named(&self, name: &str) -> Result<&Bytes, Error> {
        let files = &self.profile.files;
        let found = files.position(name).and_then(|position| files.at(position));
        found.map(|(_, content)| content).ok_or_else(|| {
            let (name, plugin) = (shorten(name), &self.profile.name);
            Error::Denied(format!(
                "there is no such file; add `files.{name:?}` to [plugins.{plugin}]"
            ))
        })
    }

    fn content(&self, handle: &Handle) -> FsResult<&Bytes> {
        let position = (handle.rep() as usize).checked_sub(1).ok_or(ErrorCode::IsDirectory)?;
        Ok(self.profile.files.at(position).ok_or(ErrorCode::BadDescriptor)?.1)
    }

    fn resolve(&self, folder: &Handle, path: &str) -> FsResult<Handle> {
        if folder.rep() != FOLDER {
            return Err(ErrorCode::NotDirectory.into());
        }
        let number = match path.trim_start_matches("./") {
            "" | "." => FOLDER,
            name => self.profile.files.position(name).ok_or(ErrorCode::NoEntry)? as u32 + 1,
        };
        Ok(Resource::new_own(number))
    }
}

fn part(content: &Bytes, offset: u64, length: u64) -> Bytes {
    let within = |position: u64| position.min(content.len() as u64) as usize;
    content.slice(within(offset)..within(offset.saturating_add(length)))
}

impl wit::Host for Host {
    fn size(&mut self, name: String) -> Result<u64, Error> {
        Ok(self.file_named(&name)?.len() as u64)
    }

    fn read(&mut self, name: String, offset: u64, length: u32) -> Result<Vec<u8>, Error> {
        check_body_size(length as usize, self.profile.limits.body)?;
        Ok(part(self.file_named(&name)?, offset, length.into()).to_vec())
    }
}

impl preopens::Host for Host {
    fn get_directories(&mut self) -> wasmtime::Result<Vec<(Handle, String)>> {
        let has_files = !self.profile.files.is_empty();
        Ok(Vec::from_iter(has_files.then(|| (Resource::new_own(FOLDER), "/files".into()))))
    }
}

impl types::Host for Host {
    fn convert_error_code(&mut self, error: FsError) -> wasmtime::Result<ErrorCode> {
        error.downcast()
    }

    fn filesystem_error_code(
        &mut self,
        _: Resource<wasmtime::Error>,
    ) -> wasmtime::Result<Option<ErrorCode>> {
        Ok(None)
    }
}

macro_rules! read_only {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {$(
        async fn $name(&mut self, _: Handle, $(_: $argument),*) -> FsResult<$result> {
            Err(ErrorCode::ReadOnly.into())
        }
    )*};
}

impl types::HostDescriptor for Host {
    read_only! {
        sync() -> ();
        sync_data() -> ();
        set_size(u64) -> ();
        set_times(NewTimestamp, NewTimestamp) -> ();
        set_times_at(PathFlags, String, NewTimestamp, NewTimestamp) -> ();
        write(Vec<u8>, u64) -> u64;
        create_directory_at(String) -> ();
        remove_directory_at(String) -> ();
        link_at(PathFlags, String, Handle, String) -> ();
        rename_at(String, Handle, String) -> ();
        symlink_at(String, String) -> ();
        unlink_file_at(String) -> ();
    }

    fn write_via_stream(&mut self, _: Handle, _: u64) -> FsResult<Resource<DynOutputStream>> {
        Err(ErrorCode::ReadOnly.into())
    }

    fn append_via_stream(&mut self, _: Handle) -> FsResult<Resource<DynOutputStream>> {
        Err(ErrorCode::ReadOnly.into())
    }

    async fn open_at(
        &mut self,
        folder: Handle,
        _: PathFlags,
        path: String,
        open: OpenFlags,
        access: DescriptorFlags,
    ) -> FsResult<Handle> {
        if open.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE)
            || access.contains(DescriptorFlags::WRITE)
        {
            return Err(ErrorCode::ReadOnly.into());
        }
        let found = self.resolve(&folder, &path)?;
        if open.contains(OpenFlags::DIRECTORY) && found.rep() != FOLDER {
            return Err(ErrorCode::NotDirectory.into());
        }
        Ok(found)
    }

    async fn read(&mut self, file: Handle, length: u64, offset: u64) -> FsResult<(Vec<u8>, bool)> {
        let content = self.content(&file)?;
        let data = part(content, offset, length.min(MAX_READ_BYTES));
        Ok((data.to_vec(), offset >= content.len() as u64))
    }

    fn read_via_stream(&mut self, file: Handle, offset: u64) -> FsResult<Resource<DynInputStream>> {
        let stream: DynInputStream =
            Box::new(Reading(part(self.content(&file)?, offset, u64::MAX)));
        Ok(self.wasi.table.push(stream)?)
    }

    async fn read_directory(&mut self, folder: Handle) -> FsResult<Resource<DirectoryEntryStream>> {
        self.resolve(&folder, ".")?;
        Ok(Resource::new_own(self.wasi.table.push(Listing(0))?.rep()))
    }

    async fn get_type(&mut self, handle: Handle) -> FsResult<DescriptorType> {
        Ok(if handle.rep() == FOLDER {
            DescriptorType::Directory
        } else {
            DescriptorType::RegularFile
        })
    }

    async fn get_flags(&mut self, _: Handle) -> FsResult<DescriptorFlags> {
        Ok(DescriptorFlags::READ)
    }

    async fn stat(&mut self, handle: Handle) -> FsResult<DescriptorStat> {
        Ok(DescriptorStat {
            size: self.content(&handle).map_or(0, |content| content.len() as u64),
            type_: self.get_type(handle).await?,
            link_count: 1,
            data_access_timestamp: None,
            data_modification_timestamp: None,
            status_change_timestamp: None,
        })
    }

    async fn stat_at(
        &mut self,
        folder: Handle,
        _: PathFlags,
        path: String,
    ) -> FsResult<DescriptorStat> {
        self.stat(self.resolve(&folder, &path)?).await
    }

    async fn metadata_hash(&mut self, handle: Handle) -> FsResult<MetadataHashValue> {
        Ok(MetadataHashValue { lower: u64::from(handle.rep()) + 1, upper: 0 })
    }

    async fn metadata_hash_at(
        &mut self,
        folder: Handle,
        _: PathFlags,
        path: String,
    ) -> FsResult<MetadataHashValue> {
        self.metadata_hash(self.resolve(&folder, &path)?).await
    }

    async fn is_same_object(&mut self, one: Handle, other: Handle) -> wasmtime::Result<bool> {
        Ok(one.rep() == other.rep())
    }

    async fn readlink_at(&mut self, folder: Handle, path: String) -> FsResult<String> {
        self.resolve(&folder, &path).and(Err(ErrorCode::Invalid.into()))
    }

    async fn advise(&mut self, _: Handle, _: u64, _: u64, _: Advice) -> FsResult<()> {
        Ok(())
    }

    fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}

impl types::HostDirectoryEntryStream for Host {
    async fn read_directory_entry(
        &mut self,
        listing: Resource<DirectoryEntryStream>,
    ) -> FsResult<Option<DirectoryEntry>> {
        let Listing(next) = self.wasi.table.get_mut(&Resource::new_borrow(listing.rep()))?;
        let file = self.profile.files.at(*next).inspect(|_| *next += 1);
        Ok(file.map(|(name, _)| DirectoryEntry {
            type_: DescriptorType::RegularFile,
            name: name.into(),
        }))
    }

    fn drop(&mut self, listing: Resource<DirectoryEntryStream>) -> wasmtime::Result<()> {
        self.wasi.table.delete(Resource::<Listing>::new_own(listing.rep()))?;
        Ok(())
    }
}

impl InputStream for Reading {
    fn read(&mut self, size: usize) -> StreamResult<Bytes> {
        if self.0.is_empty() {
            return Err(StreamError::Closed);
        }
        Ok(self.0.split_to(size.min(self.0.len()).min(MAX_READ_BYTES as usize)))
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Reading {
    async fn ready(&mut self) {}
}
