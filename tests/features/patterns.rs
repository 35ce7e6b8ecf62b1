//! Removal by pattern.

use std::task::Poll::Ready;

use gentab::{Cache, Table};

use crate::support::*;

#[test]
fn a_pattern_matches_whole_keys_by_character() {
    let keys = ["", "User:1", "a.user:1", "user:", "user:1", "user:12", "user:[1]", "user:é"];
    let cases: [(&str, &[&str]); 8] = [
        ("user:*", &keys[3..]),
        ("user:?", &["user:1", "user:é"]),
        ("*:1", &["User:1", "a.user:1", "user:1"]),
        ("u*r*2", &["user:12"]),
        ("user:[1]", &["user:[1]"]),
        ("user", &[]),
        ("", &[""]),
        ("**", &keys),
    ];
    for (pattern, matched) in cases {
        let table = Table::<_, _>::from_iter(keys.map(|key| (key.to_owned(), ())));
        assert_eq!(table.remove_matching(pattern), matched.len(), "{pattern}");
        assert_eq!(
            Vec::from_iter(keys.into_iter().filter(|&key| !table.contains_key(key))),
            matched
        );
    }
}

#[test]
fn many_stars_do_not_backtrack_for_ever() {
    let table = Table::<_, _>::from_iter([("a".repeat(2000), ())]);
    assert_eq!(table.remove_matching(&("*a".repeat(200) + "b")), 0);
}

#[test]
fn expired_entries_are_not_counted() {
    let cache = Cache::new(10);
    cache.insert("user:1", ());
    cache.insert_with_ttl("user:2", (), secs(0));
    assert_eq!((cache.remove_matching("user:*"), cache.len()), (1, 0));
}

#[test]
fn only_the_loads_of_matching_keys_are_overtaken() {
    for builder in builders() {
        let (cache, keys) = (builder.build(), ["user:1", "order:1"]);
        let mut loads = keys.map(|key| started(cache.get_or_insert_with_async(key, later(5))));
        cache.remove_matching("user:*");
        assert_eq!(loads.each_mut().map(poll), [Ready(5); 2]);
        assert_eq!(keys.map(|key| cache.get(key)), [None, Some(5)]);
    }
}
