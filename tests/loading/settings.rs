//! Settings that cannot work are refused, with their names.

use std::time::Duration;

use gentab::{AsyncLoader, Cache, Loader};

use crate::support::*;

type Setting = fn(Builder, Duration) -> Builder;

const SETTINGS: [(&str, Setting); 6] = [
    ("refresh_after", Builder::refresh_after),
    ("refresh_jitter", Builder::refresh_jitter),
    ("load_timeout", Builder::load_timeout),
    ("failure_backoff", Builder::failure_backoff),
    ("max_failure_backoff", Builder::max_failure_backoff),
    ("absent_time_to_live", Builder::absent_time_to_live),
];

fn refusal(builder: Builder) -> String {
    builder.try_build_loading(Loader::new(|_| Err(()))).unwrap_err().to_string()
}

#[test]
fn each_needs_a_loader_and_a_time_above_zero() {
    for (name, set) in SETTINGS {
        let unused = set(Cache::builder(), secs(1)).try_build().unwrap_err().to_string();
        assert!(unused.starts_with(&format!("`{name}` needs a loader")), "{unused}");
        let zero = refusal(set(Cache::builder(), Duration::ZERO));
        assert!(zero.starts_with(&format!("`{name}` must be above zero")), "{zero}");
    }
}

#[test]
fn some_need_another() {
    let builder = Cache::builder;
    assert_eq!(
        refusal(builder().refresh_jitter(secs(1))),
        "`refresh_jitter` needs `refresh_after`"
    );
    assert!(refusal(builder().max_failure_backoff(secs(1))).ends_with("needs `failure_backoff`"));
    assert!(refusal(builder().max_weight(1)).contains("needs a `weigher`"));
    let untimed = AsyncLoader::new(drop, |_| async { Err(()) });
    let message = panic_of(|| builder().load_timeout(secs(1)).build_async_loading(untimed));
    assert!(message.contains("`load_timeout` needs a timer"), "{message}");
}
