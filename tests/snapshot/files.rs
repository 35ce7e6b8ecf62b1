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
