//! Creating, finding, changing and deleting named caches.

use std::collections::HashSet;
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use gentab::manager::{
    CacheManager, Kind, ManagerError, ManagerEvent, Setting, SettingChange, Settings,
};
use gentab::{Cause, Event, Janitor, ManualClock, Remaining};

use crate::configured;

fn record_events(manager: &CacheManager) -> Arc<Mutex<Vec<String>>> {
    let events = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&events);
    manager.add_listener(move |event| log.lock().unwrap().push(format!("{event:?}")));
    events
}

fn pairs(changes: &[SettingChange]) -> Vec<(&str, Setting)> {
    changes.iter().map(|change| (&*change.name, change.setting)).collect()
}

#[test]
fn a_cache_is_built_with_its_settings() {
    let manager = configured(
        "time_to_live = '1h'\npending_limit = 8\n\
         idle.time_to_idle = '1m'\nqueue = { policy = 'FIFO', capacity = 2 }",
    );
    for (name, seconds) in [("lives", 3600), ("idle", 60)] {
        let cache = manager.get_with(name, |builder| builder.clock(ManualClock::new())).unwrap();
        cache.insert(1, 1);
        assert_eq!(cache.remaining(&1), Some(Remaining::For(Duration::from_secs(seconds))));
    }
    let queue = manager.get("queue").unwrap();
    (&*queue).extend([(1, ()), (2, ()), (3, ())]);
    queue.get(&2);
    assert_eq!(queue.evict(), Some((2, ())));

    let own = manager.create("own", Settings::new().capacity(3).time_to_live(None)).unwrap();
    own.insert(1, 1);
    assert_eq!((own.capacity(), own.remaining(&1)), (3, Some(Remaining::Forever)));
}

#[test]
fn prompt_drops_come_from_the_file_or_from_code() {
    let manager = configured("files.drop_promptly = true\nlocks.drop_promptly = false");
    let inherited = manager.get("files.logs").unwrap();
    let own = manager.create("locks", Settings::new().drop_promptly(true)).unwrap();
    for cache in [inherited, own] {
        (&*cache).extend((0..1000).map(|key| (key, Arc::new(()))));
        assert!((0..1000).all(|key| Arc::strong_count(&cache.take(&key).unwrap()) == 1));
    }
}

#[test]
fn a_change_to_prompt_drops_waits_for_a_new_cache() {
    let manager = configured("on.drop_promptly = true");
    for name in ["on", "off"] {
        manager.get::<u8, u8>(name).unwrap();
    }
    manager.create::<u8, u8>("fixed", Settings::new().drop_promptly(false)).unwrap();
    let report = manager.configure_str("drop_promptly = true").unwrap();
    assert_eq!(pairs(&report.applied), []);
    assert_eq!(pairs(&report.deferred), [("off", Setting::DropPromptly)]);
    assert!(report.to_string().starts_with("off: the new drop_promptly applies only"));
    let report = manager.configure_str("").unwrap();
    assert_eq!(pairs(&report.deferred), [("on", Setting::DropPromptly)]);
}

#[test]
fn racing_callers_get_one_cache() {
    let manager = CacheManager::new();
    let events = record_events(&manager);
    let all_building = Barrier::new(4);
    let get = || {
        manager.get_with::<u8, u8>("shared", |builder| {
            all_building.wait();
            builder
        })
    };
    let caches =
        thread::scope(|s| [(); 4].map(|()| s.spawn(get)).map(|t| t.join().unwrap().unwrap()));
    assert!(caches.iter().all(|cache| Arc::ptr_eq(cache, &caches[0])));
    assert_eq!(*events.lock().unwrap(), [r#"Created("shared")"#]);
}

#[test]
fn refusals_name_their_cause() {
    let manager = configured("heavy.max_weight = 10");
    manager.get::<u64, bool>("a").unwrap();
    assert_eq!(
        manager.get::<i64, char>("a").unwrap_err().to_string(),
        "`a` is a `Cache<u64, bool>`, but was asked for as a `Cache<i64, char>`"
    );
    assert!(matches!(manager.get_table::<u64, bool>("a"), Err(ManagerError::WrongType { .. })));
    let again = manager.create::<u64, bool>("a", Settings::new());
    assert!(matches!(again, Err(ManagerError::AlreadyExists(_))));
    assert!(matches!(manager.create_table::<u8, u8>("a"), Err(ManagerError::AlreadyExists(_))));
    for name in ["", "a.", ".a", "a..b", "a. b", &"a".repeat(256)] {
        assert!(matches!(manager.get::<u8, u8>(name), Err(ManagerError::InvalidName(_))));
    }
    assert!(manager.get::<u8, u8>("heavy.x").unwrap_err().to_string().contains("no weigher"));
    assert_eq!(manager.list().len(), 1);
}

#[test]
fn the_list_has_sizes_and_statistics() {
    let manager = configured("b = { statistics = true, max_weight = '1 kB' }");
    let cache = manager.get_with("b", |builder| builder.weigher(|_, _| 7)).unwrap();
    cache.insert("key", 1);
    cache.get("other");
    (&*manager.create_table("a").unwrap()).extend([(1, 'x'), (2, 'y')]);
    let [a, b] = &manager.list()[..] else { panic!("two names") };
    assert_eq!((&*a.name, a.kind, a.len, a.capacity, a.stats), ("a", Kind::Table, 2, None, None));
    assert_eq!((b.kind, b.len, b.weight, b.max_weight), (Kind::Cache, 1, 7, Some(1000)));
    assert_eq!(b.stats.unwrap().misses, 1);
}

#[test]
fn deletion_frees_the_name_and_spares_handles_and_configuration() {
    let manager = configured("capacity = 5");
    manager.add_listener(|_| panic!("a faulty listener"));
    let events = record_events(&manager);
    let (old, value) = (manager.get("a").unwrap(), Arc::new(()));
    old.insert(1, Arc::clone(&value));
    assert!(manager.delete("a") && !manager.delete("a") && !manager.contains("a"));
    assert!(old.contains_key(&1) && old.insert(2, Arc::clone(&value)));
    drop(old);
    assert_eq!(Arc::strong_count(&value), 1);

    manager.get_table::<u8, u8>("a").unwrap();
    assert_eq!(manager.delete_all(), 1);
    assert_eq!(*events.lock().unwrap(), [r#"Created("a")"#, r#"Deleted("a")"#].repeat(2));
    assert_eq!(manager.get::<u8, u8>("a").unwrap().capacity(), 5);
}

#[test]
fn configuring_again_resizes_live_caches_and_reports_the_rest() {
    let manager = configured("capacity = 100");
    let plain = manager.get("plain").unwrap();
    let weighed = manager.get_with("weighed", |builder| builder.weigher(|_, _| 10)).unwrap();
    let fixed = manager.create("fixed", Settings::new().capacity(50).max_weight(None)).unwrap();
    for mut cache in [&*plain, &*weighed, &*fixed] {
        cache.extend((0..100).map(|key| (key, key)));
    }
    let next = "capacity = 20\nmax_weight = 50\nplain.time_to_live = '1s'";
    let report = manager.configure_str(next).unwrap();
    assert_eq!([plain.len(), weighed.len(), fixed.len()], [20, 5, 50]);
    use Setting::{Capacity, MaxWeight, TimeToLive};
    let applied = [("plain", Capacity), ("weighed", Capacity), ("weighed", MaxWeight)];
    assert_eq!(pairs(&report.applied), applied);
    assert_eq!(pairs(&report.deferred), [("plain", MaxWeight), ("plain", TimeToLive)]);

    let again = manager.configure_str(next).unwrap();
    assert_eq!((again.applied, again.deferred), (vec![], report.deferred));
    assert_eq!(manager.configure_str("capacity = 'off'").unwrap().deferred, []);
    assert_eq!((weighed.capacity(), weighed.max_weight()), (usize::MAX, u64::MAX));
}

#[test]
fn the_last_configuration_wins_when_calls_overlap() {
    let manager = Arc::new(configured("capacity = 100"));
    let weak = Arc::downgrade(&manager);
    let first = manager.get_with("a", |builder| {
        manager.configure_str("capacity = 2").unwrap();
        builder.listener(move |event| {
            if let Event::Removed { .. } = event {
                weak.upgrade().unwrap().configure_str("capacity = 30").unwrap();
            }
        })
    });
    let (first, second) = (first.unwrap(), manager.get::<u8, u8>("b").unwrap());
    assert_eq!(first.capacity(), 2);
    (&*first).extend([(1, 1), (2, 2)]);
    manager.configure_str("capacity = 1").unwrap();
    assert_eq!((first.capacity(), second.capacity()), (30, 30));
}

#[test]
fn the_global_manager_is_one_and_its_listeners_may_call_it() {
    CacheManager::global().add_listener(|event| {
        if event == ManagerEvent::Created("parent") {
            CacheManager::global().get::<u8, u8>("parent.child").unwrap();
        }
    });
    CacheManager::global().get::<u8, u8>("parent").unwrap();
    assert!(CacheManager::global().contains("parent.child"));
    assert!(!CacheManager::new().contains("parent"));
}

#[test]
fn one_thread_purges_every_cache() {
    let manager = CacheManager::with_janitor(Janitor::new(Duration::from_millis(1)));
    manager.configure_str("time_to_live = '1h'").unwrap();
    let (clock, (sender, purgers)) = (ManualClock::new(), mpsc::channel());
    for name in ["a", "b", "c"] {
        let sender = sender.clone();
        let cache = manager.get_with(name, |builder| {
            builder.clock(clock.clone()).listener(move |event| {
                if let Event::Removed { cause: Cause::Expired, .. } = event {
                    sender.send(thread::current().id()).unwrap();
                }
            })
        });
        cache.unwrap().insert(1, 1);
    }
    clock.advance(Duration::from_secs(7200));
    let threads =
        HashSet::from([(); 3].map(|()| purgers.recv_timeout(Duration::from_secs(60)).unwrap()));
    assert_eq!(threads.len(), 1);
}
