//! Replaces a file so that a crash leaves either all of the old content or all of the new.

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};

use fs4::fs_std::FileExt;

use super::SnapshotError;

const PREFIX: &str = ".gentab-";
const SUFFIX: &str = ".tmp";
const NAME_DIGITS: usize = 16;
const MAX_LINKS: usize = 40;

pub(super) fn replace_file<T>(
    path: &Path,
    write: impl FnOnce(&File) -> Result<T, SnapshotError>,
) -> Result<T, SnapshotError> {
    let path = follow_links(path);
    let previous = match fs::metadata(&path) {
        Ok(found) if found.is_file() => Some(found.permissions()),
        // A rename would put a file in the place of a device or a pipe.
        Ok(_) => {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file").into());
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(error) => return Err(error.into()),
    };
    let directory = match path.parent() {
        Some(parent) if parent != Path::new("") => parent,
        _ => Path::new("."),
    };
    remove_abandoned(directory);
    let temporary = Temporary::create(directory, previous.as_ref())?;
    if let Some(permissions) = previous {
        // Some file systems have no permissions to set.
        let _ = temporary.file.set_permissions(permissions);
    }
    let result = write(&temporary.file)?;
    temporary.file.sync_all()?;
    fs::rename(&temporary.path, &path)?;
    // Only Unix can open a directory as a file.
    if cfg!(unix) {
        File::open(directory)?.sync_all()?;
    }
    Ok(result)
}

/// Unlike `canonicalize`, this also follows a link whose target is yet to be written.
fn follow_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else {
            break;
        };
        path.pop();
        path.push(target);
    }
    path
}

/// A file that is locked while its writer lives, and removed unless it was renamed.
struct Temporary {
    file: File,
    path: PathBuf,
}

impl Temporary {
    #[cfg_attr(not(unix), allow(unused_variables))]
    fn create(directory: &Path, permissions: Option<&fs::Permissions>) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.write(true).create_new(true);
        // The successor of a private file must not be open to others even for a moment.
        #[cfg(unix)]
        if let Some(permissions) = permissions {
            use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
            options.mode(permissions.mode());
        }
        loop {
            let random = RandomState::new().hash_one(std::process::id());
            let path = directory.join(format!("{PREFIX}{random:0NAME_DIGITS$x}{SUFFIX}"));
            let file = options.open(&path)?;
            let temporary = Self { file, path };
            // Until it is locked, another saver may take it for abandoned. Where locks are not
            // supported, nobody does.
            let contested = matches!(temporary.file.try_lock_exclusive(), Ok(false));
            if !contested && temporary.path.try_exists()? {
                return Ok(temporary);
            }
        }
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Removes what killed savers left behind, so that a crash loop cannot fill the disk.
fn remove_abandoned(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let is_temporary = name
            .to_str()
            .and_then(|name| name.strip_prefix(PREFIX)?.strip_suffix(SUFFIX))
            .is_some_and(|id| id.len() == NAME_DIGITS && u64::from_str_radix(id, 16).is_ok());
        if !is_temporary || !entry.file_type().is_ok_and(|kind| kind.is_file()) {
            continue;
        }
        if let Ok(file) = File::open(entry.path()) {
            if matches!(file.try_lock_exclusive(), Ok(true)) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
