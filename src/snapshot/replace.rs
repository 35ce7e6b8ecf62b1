//! Replaces a file so that a crash leaves either all of the old content or all of the new.
//!
//! The new content goes to the first free *slot*, a numbered temporary file in the same directory. So the
//! files of killed savers are found without listing the directory. A slot is renamed or removed only by
//! whoever holds its lock, and has seen that the name still leads to the locked file.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use same_file::Handle;

use super::SnapshotError;

const PREFIX: &str = ".gentab-";
const SUFFIX: &str = ".tmp";
const NAME_DIGITS: usize = 16;
const MAX_LINKS: usize = 40;

/// The search for abandoned slots ends after this many free ones.
const FREE_SLOTS: usize = 32;

/// So many names of the directory are looked at too, for the temporary files that have random numbers.
const LISTED: usize = 256;

pub(super) fn replace_file<T>(
    path: &Path,
    write: impl FnOnce(&File) -> Result<T, SnapshotError>,
) -> Result<T, SnapshotError> {
    let path = follow_links(path);
    let previous = match fs::metadata(&path) {
        Ok(found) if found.is_file() => Some(found),
        // A rename would put a file in the place of a device or a pipe.
        Ok(_) => {
            return Err(io::Error::new(ErrorKind::InvalidInput, "not a regular file").into());
        }
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error.into()),
    };
    let directory = match path.parent() {
        Some(parent) if parent != Path::new("") => parent,
        _ => Path::new("."),
    };
    remove_abandoned(directory);
    let slot = Slot::create(directory, previous.is_some())?;
    if let Some(previous) = previous {
        inherit(slot.file.as_file(), &previous);
    }
    let result = write(slot.file.as_file())?;
    slot.file.as_file().sync_all()?;
    if !slot.is_named() {
        return Err(io::Error::other("the temporary file was removed during the save").into());
    }
    fs::rename(&slot.path, &path)?;
    // The file is replaced, so the save has succeeded. Not every directory can be opened or synced.
    let _ = File::open(directory).and_then(|directory| directory.sync_all());
    Ok(result)
}

/// Gives `file` the owner, group and permissions of `previous`, as far as the process and the file system can.
fn inherit(file: &File, previous: &Metadata) {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        let _ = fchown(file, None, Some(previous.gid()));
        // Once it is another's, we may be unable to set these.
        let _ = file.set_permissions(previous.permissions());
        let _ = fchown(file, Some(previous.uid()), None);
    }
    let _ = file.set_permissions(previous.permissions());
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

/// A temporary file that is ours. It is removed on drop, unless it was renamed.
struct Slot {
    file: Handle,
    path: PathBuf,
}

impl Slot {
    fn path(directory: &Path, number: u64) -> PathBuf {
        directory.join(format!("{PREFIX}{number:0NAME_DIGITS$x}{SUFFIX}"))
    }

    /// The successor of a file is `private` at first, in case that one is.
    #[cfg_attr(not(unix), allow(unused_variables))]
    fn create(directory: &Path, private: bool) -> io::Result<Self> {
        let mut options = for_writing();
        options.create_new(true);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, if private { 0o600 } else { 0o666 });
        for path in (0..).map(|number| Self::path(directory, number)) {
            match options.open(&path) {
                // Until it is locked, another saver may take it for abandoned. Where there are no locks,
                // nobody does.
                Ok(file) if lock(&file) != Some(false) => {
                    let slot = Self { file: Handle::from_file(file)?, path };
                    if slot.is_named() {
                        return Ok(slot);
                    }
                }
                // Windows has other errors for a name that is in use.
                Err(error)
                    if error.kind() != ErrorKind::AlreadyExists
                        && path.symlink_metadata().is_err() =>
                {
                    return Err(error);
                }
                _ => {}
            }
        }
        unreachable!("a directory has fewer than 2^64 files")
    }

    /// The file at `path`, if its saver is dead.
    fn take_over(path: PathBuf) -> Option<Self> {
        path.symlink_metadata().ok().filter(Metadata::is_file)?;
        // NFS grants an exclusive lock only to a writer, but the file may be read-only.
        let reading = |error| if cfg!(unix) { File::open(&path) } else { Err(error) };
        let file = for_writing().open(&path).or_else(reading).ok()?;
        lock(&file).filter(|&ours| ours)?;
        Some(Self { file: Handle::from_file(file).ok()?, path })
    }

    /// Whether the name still leads to our file.
    fn is_named(&self) -> bool {
        #[cfg(unix)]
        {
            // Without opening it, which its mode may forbid.
            use std::os::unix::fs::MetadataExt;
            let found = self.path.symlink_metadata();
            found.is_ok_and(|it| (it.dev(), it.ino()) == (self.file.dev(), self.file.ino()))
        }
        #[cfg(not(unix))]
        Handle::from_path(&self.path).is_ok_and(|found| found == self.file)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if self.is_named() {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn for_writing() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    // FILE_SHARE_READ and FILE_SHARE_DELETE. To admit no other writer is the lock on Windows, where a real
    // one would keep readers from the renamed file.
    #[cfg(windows)]
    std::os::windows::fs::OpenOptionsExt::share_mode(&mut options, 1 | 4);
    options
}

/// Whether we got the lock of `file`; `None` where there are no locks.
fn lock(file: &File) -> Option<bool> {
    if cfg!(windows) {
        return Some(true);
    }
    match fs4::FileExt::try_lock(file) {
        Ok(()) => Some(true),
        Err(fs4::TryLockError::WouldBlock) => Some(false),
        Err(fs4::TryLockError::Error(_)) => None,
    }
}

/// Removes what killed savers left behind, so that a crash loop cannot fill the disk.
fn remove_abandoned(directory: &Path) {
    let mut free = 0;
    let slots = (0..).map(|number| Slot::path(directory, number)).take_while(|path| {
        free += usize::from(path.symlink_metadata().is_err());
        free < FREE_SLOTS
    });
    let listed =
        fs::read_dir(directory).into_iter().flatten().flatten().take(LISTED).filter(|entry| {
            let name = entry.file_name();
            let number =
                name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.strip_suffix(SUFFIX));
            number.is_some_and(|it| it.len() == NAME_DIGITS && u64::from_str_radix(it, 16).is_ok())
        });
    slots.chain(listed.map(|entry| entry.path())).filter_map(Slot::take_over).for_each(drop);
}
