use gentab::PersistentLru;
use rand::prelude::*;

/// Entries from the least to the most recently used.
type Model = Vec<(u8, u32)>;

fn take(model: &mut Model, key: u8) -> Option<u32> {
    let place = model.iter().position(|entry| entry.0 == key)?;
    Some(model.remove(place).1)
}

fn split<T, L>(result: Option<(T, L)>, unchanged: L) -> (Option<T>, L) {
    result.map_or((None, unchanged), |(found, next)| (Some(found), next))
}

#[test]
fn every_version_keeps_agreeing_with_its_model() {
    for capacity in [0, 1, 2, 7, 40, usize::MAX] {
        let mut rng = StdRng::seed_from_u64(capacity as u64);
        let mut versions = vec![(PersistentLru::new(capacity), Model::new())];
        for value in 0..3_000 {
            let back = if rng.random_bool(0.1) { rng.random_range(1..9) } else { 1 };
            let (lru, mut model) = versions[versions.len().saturating_sub(back)].clone();
            let key = rng.random_range(0..100);
            let next = match rng.random_range(0..8) {
                0 => {
                    let (taken, next) = split(lru.take(&key), lru);
                    assert_eq!(taken, take(&mut model, key));
                    next
                }
                1 => {
                    let (popped, next) = split(lru.pop(), lru);
                    assert_eq!(popped, (!model.is_empty()).then(|| model.remove(0)));
                    next
                }
                2 | 3 => {
                    let (found, next) = split(lru.lookup_and_update(&key), lru);
                    assert_eq!(found, take(&mut model, key));
                    model.extend(found.map(|value| (key, value)));
                    next
                }
                _ => {
                    take(&mut model, key);
                    model.push((key, value));
                    let (evicted, next) = lru.push(key, value);
                    assert_eq!(evicted, (model.len() > capacity).then(|| model.remove(0)));
                    next
                }
            };
            versions.push((next, model));
        }
        for (lru, mut model) in versions {
            assert_eq!(Vec::from_iter(lru.iter().map(|(&k, &v)| (k, v))), model);
            assert_eq!((lru.len(), lru.is_empty()), (model.len(), model.is_empty()));
            let value = take(&mut model, 7);
            assert_eq!((lru.lookup(&7), lru.has_key(&7)), (value.as_ref(), value.is_some()));
        }
    }
}
