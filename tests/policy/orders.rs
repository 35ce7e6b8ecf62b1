//! The ordering structures on their own.

use gentab::Policy;
use gentab::policy::EntryId;
use rand::prelude::*;

use crate::reference::{Reference, ordered_policies};

#[test]
fn every_order_agrees_with_its_reference() {
    for policy in ordered_policies() {
        for seed in 0..40 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut order = policy.order().unwrap();
            let mut reference = Reference::new(policy);
            let ids = rng.random_range(1..100);
            for step in 0..2_000 {
                let key = rng.random_range(0..ids);
                let id = EntryId::new(key);
                match (rng.random_range(0..10), reference.contains(key)) {
                    (0, _) => {
                        let legal = reference.victims();
                        let victim = order.victim().map(|id| id.index() as u32);
                        assert!(
                            victim.map_or(legal.is_empty(), |key| legal.contains(&key)),
                            "{policy}, seed {seed}, step {step}: {victim:?} is not in {legal:?}"
                        );
                        if let Some(key) = victim {
                            order.remove(EntryId::new(key));
                            reference.remove(key);
                        } else {
                            let least = reference.least_used().map(EntryId::new);
                            assert_eq!(order.last_resort(), least);
                        }
                    }
                    (1, true) => {
                        order.remove(id);
                        reference.remove(key);
                    }
                    (choice, present) => {
                        match (choice, present) {
                            (_, false) => order.insert(id, key.into()),
                            (2, true) => order.overwrite(id),
                            (_, true) => order.read(id),
                        }
                        reference.touch(key);
                    }
                }
            }
        }
    }
}

#[test]
fn random_gives_every_entry_the_same_chance() {
    let mut order = Policy::Random.order().unwrap();
    (0..12).for_each(|index| order.insert(EntryId::new(index), 0));
    order.remove(EntryId::new(0));
    order.remove(EntryId::new(5));
    let mut draws = [0; 12];
    for _ in 0..100_000 {
        draws[order.victim().unwrap().index()] += 1;
    }
    for (index, count) in draws.into_iter().enumerate() {
        // Ten standard deviations either way.
        let expected = if matches!(index, 0 | 5) { 0..1 } else { 9_000..11_000 };
        assert!(expected.contains(&count), "{draws:?}");
    }
}
