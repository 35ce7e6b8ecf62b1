//! Saving to a path: crashes, full disks and other writers.

use std::alloc::System;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use gentab::snapshot::SnapshotErrorKind;
use gentab::{Cache, Table};

use crate::format::promising_a_gibibyte;
use crate::{contents, table_of};

const CHILD_PATH: &str = "GENTAB_TEST_SNAPSHOT";
const CHILD_ARGS: [&str; 4] = ["--exact", "files::child", "--ignored", "--nocapture"];
const ENTRIES: u64 = 20_000;

/// A table in which every value names the same round.
fn round(number: u64) -> Table<u64, u64> {
    table_of((0..ENTRIES).map(|key| (key, number)))
}

#[track_caller]
fn saved_round(path: &Path) -> u64 {
    let table = Table::<u64, u64>::new();
    table.load(path).unwrap();
    let number = table.get(&0).unwrap();
    assert!(contents(&table).into_iter().eq((0..ENTRIES).map(|key| (key, number))));
    number
}

fn files_in(directory: &Path) -> usize {
    fs::read_dir(directory).unwrap().count()
}

#[test]
#[ignore = "the child process of other tests"]
fn child() {
    let Some(path) = env::var_os(CHILD_PATH) else {
        return;
    };
    let tables = [round(1), round(2)];
    for table in tables.iter().cycle().take(10_000) {
        table.save(&path).unwrap();
    }
}

#[global_allocator]
static ALLOCATOR: cap::Cap<System> = cap::Cap::new(System, usize::MAX);

#[test]
#[ignore = "the child process of another test"]
fn frugal_child() {
    let Some(path) = env::var_os(CHILD_PATH) else {
        return;
    };
    // Some 10 MiB of small entries, and as much again of large ones.
    for (entries, bytes) in [(100_000, 100), (1000, 10_000)] {
        let table = table_of((0..entries).map(|key: u32| (key, "x".repeat(bytes))));
        let cache = Cache::<u32, String>::new(10);
        ALLOCATOR.set_limit(ALLOCATOR.allocated() + (2 << 20)).unwrap();
        table.save(&path).unwrap();
        assert_eq!(cache.load(&path).unwrap().loaded, 10);
        assert!(cache.load_from(&promising_a_gibibyte()[..]).is_err());
        ALLOCATOR.set_limit(usize::MAX).unwrap();
    }
    println!("within the limit");
}

#[test]
fn memory_follows_neither_the_size_of_a_snapshot_nor_its_length_fields() {
    let directory = tempfile::tempdir().unwrap();
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "files::frugal_child", "--ignored", "--nocapture"])
        .env(CHILD_PATH, directory.path().join("snapshot"))
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("within the limit"), "{output:?}");
}

#[test]
fn a_killed_saver_leaves_a_whole_snapshot() {
    let directory = tempfile::tempdir().unwrap();
    let (directory, path) = (directory.path(), directory.path().join("snapshot"));
    let mut interrupted = 0;
    for attempt in 0..200 {
        round(0).save(&path).unwrap();
        assert_eq!(files_in(directory), 1, "a save removes abandoned files");
        if attempt >= 20 && interrupted >= 5 {
            return;
        }
        let mut child = Command::new(env::current_exe().unwrap())
            .args(CHILD_ARGS)
            .env(CHILD_PATH, &path)
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let started = Instant::now();
        while files_in(directory) == 1 && started.elapsed() < Duration::from_secs(60) {
            thread::sleep(Duration::from_micros(100));
        }
        thread::sleep(Duration::from_micros(attempt % 20 * 500));
        child.kill().unwrap();
        child.wait().unwrap();
        interrupted += files_in(directory) - 1;
        assert!(saved_round(&path) <= 2);
    }
    panic!("too few kills fell inside a save");
}

#[cfg(unix)]
#[test]
fn a_write_that_runs_out_of_space_leaves_the_previous_snapshot() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("snapshot");
    round(0).save(&path).unwrap();
    // A limit on file size fails a write half-way as a full disk does, and needs no privileges.
    let output = Command::new("sh")
        .args(["-c", r#"trap "" XFSZ; ulimit -f 40; exec "$@""#, "sh"])
        .arg(env::current_exe().unwrap())
        .args(CHILD_ARGS)
        .env(CHILD_PATH, &path)
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("FileTooLarge"), "{output:?}");
    assert_eq!(saved_round(&path), 0);
    assert_eq!(files_in(directory.path()), 1);
}

#[test]
fn savers_of_one_path_do_not_disturb_each_other() {
    let directory = tempfile::tempdir().unwrap();
    let path = &directory.path().join("snapshot");
    thread::scope(|scope| {
        for number in 0..3 {
            scope.spawn(move || {
                let table = round(number);
                for _ in 0..5 {
                    table.save(path).unwrap();
                    assert!(saved_round(path) < 3);
                }
            });
        }
    });
    assert_eq!(files_in(directory.path()), 1);
}

#[test]
fn each_lasting_key_is_saved_once_while_another_thread_writes() {
    let table = round(0);
    let done = AtomicBool::new(false);
    let snapshots = thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                for key in ENTRIES..4 * ENTRIES {
                    table.insert(key, 1);
                    table.insert(key % ENTRIES, 1);
                }
                table.retain(|&key, _| key < ENTRIES);
            }
        });
        let snapshots = [(); 12].map(|()| {
            let mut bytes = Vec::new();
            table.save_to(&mut bytes).map(|saved| (saved, bytes))
        });
        done.store(true, Ordering::Relaxed);
        snapshots
    });
    for (saved, bytes) in snapshots.map(Result::unwrap) {
        let copy = Table::<u64, u64>::new();
        copy.load_from(&bytes[..]).unwrap();
        assert!((0..ENTRIES).all(|key| copy.contains_key(&key)));
        assert_eq!(copy.len(), saved, "a key was saved twice");
    }
}

#[test]
fn unusable_paths_are_named() {
    let directory = tempfile::tempdir().unwrap();
    let missing = directory.path().join("no/such");
    let table = table_of([(1, 1)]);
    assert!(table.load(&missing).unwrap_err().is_not_found());
    assert_eq!(table.save(&missing).unwrap_err().path(), Some(&*missing));
    let error = table.save(directory.path()).unwrap_err();
    assert!(matches!(error.kind(), SnapshotErrorKind::Io(_)));
    assert!(error.to_string().ends_with("not a regular file"));
}

#[cfg(unix)]
#[test]
fn a_save_keeps_links_and_permissions() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let directory = tempfile::tempdir().unwrap();
    let [link, target] = ["link", "target"].map(|name| directory.path().join(name));
    symlink("target", &link).unwrap();
    round(1).save(&link).unwrap();
    fs::set_permissions(&target, fs::Permissions::from_mode(0o600)).unwrap();
    round(2).save(&link).unwrap();
    assert!(link.is_symlink());
    assert_eq!(saved_round(&target), 2);
    assert_eq!(fs::metadata(&target).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn abandoned_files_go_however_full_the_directory_and_live_ones_stay() {
    let directory = tempfile::tempdir().unwrap();
    let file = |name: String| directory.path().join(name);
    let slot = |number: u64| file(format!(".gentab-{number:016x}.tmp"));
    let path = file("snapshot".into());
    fs::write(slot(0x1234_5678_9ABC_DEF0), "of a random number").unwrap();
    round(0).save(&path).unwrap();
    assert_eq!(files_in(directory.path()), 1);

    (0..3000).for_each(|number| fs::write(file(format!("other-{number}")), "").unwrap());
    for number in [0, 1, 2, 20, 33] {
        fs::write(slot(number), "half a snapshot").unwrap();
    }
    let live = fs::OpenOptions::new().write(true).open(slot(0)).unwrap();
    #[cfg(unix)]
    fs4::FileExt::lock(&live).unwrap();
    round(1).save(&path).unwrap();
    assert_eq!((saved_round(&path), files_in(directory.path())), (1, 3002));
    assert_eq!(fs::read(slot(0)).unwrap(), b"half a snapshot");
}

#[test]
fn a_saver_whose_slot_was_taken_publishes_nothing() {
    /// Does what a saver on another host would, where locks do not reach that.
    #[derive(Clone, serde::Deserialize)]
    struct Meddler(std::path::PathBuf);

    impl serde::Serialize for Meddler {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            fs::remove_file(&self.0).and_then(|()| fs::write(&self.0, "another's")).unwrap();
            serializer.serialize_newtype_struct("Meddler", &self.0)
        }
    }

    let directory = tempfile::tempdir().unwrap();
    let [path, slot] =
        ["snapshot", ".gentab-0000000000000000.tmp"].map(|it| directory.path().join(it));
    round(0).save(&path).unwrap();
    let error = table_of([(0, Meddler(slot.clone()))]).save(&path).unwrap_err();
    assert!(error.to_string().contains("was removed during the save"), "{error}");
    assert_eq!((saved_round(&path), fs::read(slot).unwrap()), (0, b"another's".to_vec()));
}

#[cfg(unix)]
mod unix {
    use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
    use std::os::unix::process::CommandExt;

    use super::*;

    const NOBODY: u32 = 65_534;

    fn set_mode(path: &Path, mode: u32) {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }

    #[test]
    fn a_save_keeps_the_owner_and_the_group() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("snapshot");
        round(0).save(&path).unwrap();
        set_mode(&path, 0o600);
        if chown(&path, Some(NOBODY), Some(NOBODY - 1)).is_err() {
            return eprintln!("not checked: only root can give a file away");
        }
        round(1).save(&path).unwrap();
        let found = fs::metadata(&path).unwrap();
        assert_eq!((found.uid(), found.gid(), found.mode() & 0o7777), (NOBODY, NOBODY - 1, 0o600));
    }

    #[test]
    #[ignore = "the child process of another test"]
    fn child() {
        if let Some(path) = env::var_os(CHILD_PATH) {
            round(7).save(path).unwrap();
        }
    }

    #[test]
    fn a_directory_that_cannot_be_read_takes_a_save() {
        let outer = tempfile::tempdir().unwrap();
        let [program, directory] = ["program", "drop-box"].map(|name| outer.path().join(name));
        set_mode(outer.path(), 0o755);
        // By another process, or a child that this one forks meanwhile could hold it open for writing.
        assert!(
            Command::new("cp")
                .arg(env::current_exe().unwrap())
                .arg(&program)
                .status()
                .unwrap()
                .success()
        );
        fs::create_dir(&directory).unwrap();
        let abandoned = directory.join(".gentab-0000000000000000.tmp");
        fs::write(&abandoned, "").unwrap();
        set_mode(&abandoned, 0o444);
        let mut child = Command::new(program);
        // Root could read it all the same.
        if chown(&directory, Some(NOBODY), None).is_ok() {
            child.uid(NOBODY);
        }
        set_mode(&directory, 0o300);
        child.args(["--exact", "files::unix::child", "--ignored"]);
        let output = child.env(CHILD_PATH, directory.join("snapshot")).output().unwrap();
        set_mode(&directory, 0o700);
        assert!(output.status.success(), "{output:?}");
        assert_eq!((saved_round(&directory.join("snapshot")), files_in(&directory)), (7, 1));
    }

    #[test]
    fn a_pipe_loads() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pipe");
        assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
        thread::scope(|scope| {
            scope.spawn(|| round(3).save_to(fs::File::create(&path).unwrap()).unwrap());
            assert_eq!(saved_round(&path), 3);
        });
    }
}
