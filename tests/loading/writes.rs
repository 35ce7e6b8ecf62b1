//! A write wins over whatever began before it.

use std::task::Poll::{Pending, Ready};

use gentab::Change;

use crate::rig::*;
use crate::support::*;

type Write = fn(&Numbers);

/// Writes of key 1, and the value that each leaves.
pub const WRITES: [(Write, Option<u64>); 7] = [
    (|cache| _ = cache.remove(&1), None),
    (|cache| _ = cache.take(&1), None),
    (|cache| cache.clear(), None),
    (|cache| cache.retain(|&key, _| key != 1), None),
    (|cache| _ = (cache.insert(1, 9), cache.set_capacity(0), cache.set_capacity(9)), None),
    (|cache| _ = cache.insert(1, 9), Some(9)),
    (|cache| _ = cache.compute(1, |_| Change::Put(9)), Some(9)),
];

#[test]
fn an_older_load_is_returned_but_not_stored() {
    for (write, left) in WRITES {
        for service in services(|cache| cache) {
            service.source().slow = true;
            let mut caller = service.caller(1);
            write(&service);
            service.recover();
            assert_eq!((poll(&mut caller), service.peek(&1)), (Ready(Ok(Some(10))), left));
        }
    }
}

#[test]
fn the_next_caller_starts_anew_at_once_and_is_joined() {
    for (write, _) in WRITES.into_iter().filter(|(_, left)| left.is_none()) {
        for service in services(|cache| cache) {
            service.source().slow = true;
            let mut old = service.caller(1);
            let mut hung = service.tasks.take();
            service.source().rows.insert(1, 11);
            write(&service);
            let mut callers = [service.caller(1), service.caller(1)];
            service.recover();
            assert!(callers.iter_mut().all(|caller| poll(caller) == Ready(Ok(Some(11)))));
            assert_eq!((poll(&mut old), service.queries().len()), (Pending, 2));
            assert_eq!((poll(&mut hung[0]), poll(&mut old)), (Ready(()), Ready(Ok(Some(10)))));
            assert_eq!(service.peek(&1), Some(11));
        }
    }
}

#[test]
fn a_write_ends_the_memory_of_a_failure_or_an_absence_and_keeps_one_from_being_made() {
    for (write, left) in WRITES {
        for (down, during) in [(false, false), (false, true), (true, false), (true, true)] {
            let builder = Numbers::builder().failure_backoff(secs(9)).absent_time_to_live(secs(9));
            let service = Service::new(builder, false);
            *service.source() = Source { down, slow: during, ..Source::default() };
            let _caller = service.caller(1);
            service.source().rows.insert(1, 11);
            write(&service);
            service.recover();
            assert_eq!(service.ask(1), Ok(left.or(Some(11))));
        }
    }
}

#[test]
fn a_write_of_another_key_changes_nothing() {
    let service = Service::new(Numbers::builder().absent_time_to_live(secs(9)), false);
    assert_eq!(service.ask(100), Ok(None));
    service.source().slow = true;
    let _caller = service.caller(1);
    (200..2000).for_each(|key| _ = (service.insert(key, 0), service.remove(&key)));
    service.recover();
    assert_eq!((service.peek(&1), service.ask(100)), (Some(10), Ok(None)));
    assert_eq!(service.queries(), [[100], [1]]);
}

#[test]
fn callers_that_bring_their_own_loader_share_loads_with_the_others() {
    let service = Service::new(Numbers::builder(), false);
    let mut own = started(service.get_or_insert_with_async(1, later(5)));
    let mut failing = started(service.try_get_or_insert_with_async(2, later(Err(()))));
    let callers = [service.caller(1), service.caller(2)];
    assert_eq!((poll(&mut own), poll(&mut failing)), (Ready(5), Ready(Err(()))));
    assert_eq!(callers.map(|caller| service.finish(caller)), [Ok(Some(5)), Ok(Some(20))]);

    service.source().slow = true;
    let _callers = [service.caller(3), service.caller(100)];
    let mut own = [3, 100].map(|key| started(service.get_or_insert_with_async(key, async { 7 })));
    service.recover();
    assert_eq!(own.each_mut().map(poll), [Ready(30), Ready(7)]);
}

#[test]
fn a_value_from_a_callers_own_loader_ends_the_memory_of_an_absence() {
    let builder = Numbers::builder().absent_time_to_live(secs(9)).time_to_live(secs(1));
    let service = Service::new(builder, false);
    assert_eq!((service.ask(100), service.get_or_insert_with(100, || 5)), (Ok(None), 5));
    service.source().rows.insert(100, 5);
    service.pass(1);
    assert_eq!(service.ask(100), Ok(Some(5)));
}

#[test]
fn retain_judges_the_value_that_a_reload_has_put_in_meanwhile() {
    let service = Service::new(Numbers::builder().refresh_after(secs(1)), false);
    service.insert(1, 0);
    service.pass(1);
    service.retain(|_, _| {
        assert!(service.ask(1).is_ok() && service.tasks.run() == 0);
        false
    });
    assert_eq!((service.queries().len(), service.peek(&1)), (1, None));
}
