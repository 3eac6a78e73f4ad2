//! Finds and opens the file for a request. Everything here blocks.
//!
//! cap-std resolves each path beneath the root, so no link leads out of it. The root is opened anew
//! for each request, so that a release can replace it by switching a symlink.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use cap_std::fs::Dir;
use rustix::io::Errno;

use crate::config;
use crate::exchange::negotiation::Encoding;
use crate::runtime::hash::Hash;

/// A file up to this size is read at once.
const SMALL_BYTES: u64 = 32 << 10;

pub(super) struct Query {
    /// Relative to the root.
    pub(super) name: String,
    /// What the client takes, its favourite first.
    pub(super) encodings: Vec<Encoding>,
    pub(super) may_fall_back: bool,
}

pub(super) enum Found {
    File(OpenFile),
    Index(OpenFile),
    Fallback(OpenFile),
    Nothing,
}

pub(super) struct OpenFile {
    /// Without the suffix of its encoding.
    pub(super) name: PathBuf,
    pub(super) encoding: Option<Encoding>,
    pub(super) length: u64,
    pub(super) modified: SystemTime,
    /// The same on every gateway that has the same file.
    pub(super) tag: String,
    pub(super) content: Content,
}

pub(super) enum Content {
    Whole(Bytes),
    OnDisk(File),
}

pub(super) fn find(settings: &config::Files, query: &Query) -> io::Result<Found> {
    let root = Dir::open_ambient_dir(&settings.root, cap_std::ambient_authority())?;
    let (name, open) =
        (Path::new(&query.name), |name: &Path| open_best(&root, name, &query.encodings));
    let names_folder = query.name.is_empty() || query.name.ends_with('/');
    if !names_folder && let Some(file) = open(name)? {
        return Ok(Found::File(file));
    }
    if let Some(file) = open(&name.join(&settings.index.0))? {
        return Ok(Found::Index(file));
    }
    let fallback = settings.fallback.as_ref().filter(|_| query.may_fall_back);
    let file = fallback.map(|it| open(it.0.as_ref())).transpose()?.flatten();
    Ok(file.map_or(Found::Nothing, Found::Fallback))
}

/// The file, or a compressed copy beside it.
fn open_best(root: &Dir, name: &Path, encodings: &[Encoding]) -> io::Result<Option<OpenFile>> {
    let Some(plain) = open(root, name)? else { return Ok(None) };
    for encoding in encodings {
        let suffix = match encoding {
            Encoding::Br => "br",
            Encoding::Zstd => "zst",
            Encoding::Gzip => "gz",
        };
        if let Some(copy) = open(root, &name.with_added_extension(suffix))? {
            return describe(copy, name, Some(*encoding)).map(Some);
        }
    }
    describe(plain, name, None).map(Some)
}

/// None unless it is a regular file that may be served.
fn open(root: &Dir, name: &Path) -> io::Result<Option<File>> {
    let opened = root.canonicalize(name).and_then(|real| {
        let is_served = !is_hidden(&real) && root.metadata(&real)?.is_file();
        is_served.then(|| root.open(&real).map(cap_std::fs::File::into_std)).transpose()
    });
    match opened {
        Err(error) if means_absent(&error) => Ok(None),
        opened => opened,
    }
}

/// Whether a link has led to a dot file. Kubernetes keeps a volume's files in a folder whose name
/// starts with two dots, and links to them.
fn is_hidden(real: &Path) -> bool {
    let mut parts = real.iter().map(|part| part.as_encoded_bytes()).peekable();
    parts.next_if(|first| first.starts_with(b".."));
    parts.any(|part| part.starts_with(b"."))
}

/// cap-std reports a link that leaves the root as `PermissionDenied`.
fn means_absent(error: &io::Error) -> bool {
    use ErrorKind::{InvalidFilename, NotADirectory, NotFound, PermissionDenied};
    matches!(error.kind(), NotFound | NotADirectory | PermissionDenied | InvalidFilename)
        || Errno::from_io_error(error) == Some(Errno::LOOP)
}

fn describe(file: File, name: &Path, encoding: Option<Encoding>) -> io::Result<OpenFile> {
    let metadata = file.metadata()?;
    let (mut length, modified) = (metadata.len(), metadata.modified()?);
    // Reproducible builds give every release the same time, so a small file is tagged by its content.
    let (tag, content) = if length <= SMALL_BYTES {
        let mut bytes = Vec::with_capacity(length as usize);
        length = file.take(length).read_to_end(&mut bytes)? as u64;
        (hex::encode(&Hash::of(&bytes).0[..12]), Content::Whole(bytes.into()))
    } else {
        let time = modified.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        (format!("{time:x}-{length:x}"), Content::OnDisk(file))
    };
    Ok(OpenFile { name: name.into(), encoding, length, modified, tag, content })
}
