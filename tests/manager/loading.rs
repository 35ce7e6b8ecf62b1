//! Named loading caches.

use std::sync::Arc;
use std::time::Duration;

use gentab::manager::{ManagerError, Setting};
use gentab::{AsyncLoader, CacheBuilder, Loader, ManualClock};

use crate::configured;

const FILE: &str = r#"
refresh_after = "1m"
refresh_jitter = "10s"
load_timeout = "2m"
failure_backoff = "1s"
max_failure_backoff = "30s"
absent_time_to_live = "5s"

[quiet]
refresh_after = "off"
failure_backoff = "off"
"#;

#[test]
fn the_durations_are_inherited_and_reach_the_cache() {
    let (manager, clock) = (configured(FILE), ManualClock::new());
    let it = manager.settings("any");
    let all = [it.refresh_after, it.refresh_jitter, it.load_timeout];
    assert_eq!(all.map(|time| time.unwrap().as_secs()), [60, 10, 120]);
    let all = [it.failure_backoff, it.max_failure_backoff, it.absent_time_to_live];
    assert_eq!(all.map(|time| time.unwrap().as_secs()), [1, 30, 5]);

    let build = |builder: CacheBuilder<u8, u8>| {
        let loader = Loader::new(|&key| if key == 0 { Err(()) } else { Ok(None) });
        builder.clock(clock.clone()).statistics(true).try_build_loading(loader)
    };
    let caches = ["any", "quiet"].map(|name| manager.get_loading(name, build).unwrap());
    for _ in 0..7 {
        caches.iter().for_each(|cache| _ = (cache.get(&0), cache.get(&1)));
        clock.advance(Duration::from_secs(1));
    }
    assert_eq!(caches.each_ref().map(|cache| cache.stats().unwrap().loads), [3 + 2, 7 + 2]);
    assert!(Arc::ptr_eq(&caches[0], &manager.get_loading("any", build).unwrap()));
    let wrong = manager.get::<u8, u8>("any").unwrap_err().to_string();
    assert!(wrong.contains("is a `LoadingCache<u8, u8, ()>`"), "{wrong}");
}

#[test]
fn a_cache_with_no_loader_ignores_them() {
    let manager = configured(FILE);
    manager.get::<u8, u8>("plain").unwrap();
    let loader = || AsyncLoader::<u8, u8, ()>::new(drop, |_| async { Ok(None) });
    let untimed = manager.get_async_loading("tasks", |it| it.try_build_async_loading(loader()));
    assert!(matches!(untimed, Err(ManagerError::Settings { .. })));
    let timed = loader().with_timer(|_| async {});
    let cache = manager.get_async_loading("tasks", |it| it.try_build_async_loading(timed)).unwrap();

    let report = manager.configure_str(&format!("capacity = 7\n{}", FILE.replace("2m", "3m")));
    let deferred =
        Vec::from_iter(report.unwrap().deferred.into_iter().map(|it| (it.name, it.setting)));
    assert_eq!((deferred, cache.capacity()), (vec![("tasks".into(), Setting::LoadTimeout)], 7));
}

#[test]
fn a_wrong_duration_names_its_key() {
    for line in FILE.lines().skip(1).take(6) {
        let key = line.split(' ').next().unwrap();
        for value in ["\"0s\"", "5", "\"soon\""] {
            let error = configured("").configure_str(&format!("{key} = {value}")).unwrap_err();
            assert!(
                error.key() == Some(key) && error.to_string().contains("a duration"),
                "{error}"
            );
        }
    }
}
