//! The engine without the layers above it, for steps that no public call takes on its own.

use crate::engine::{Call, Config, Engine, Entry, Lease, Pacer, Raw};
use crate::pacer::Pacing;
use crate::rebuild::{rebuild, shape};
use crate::support::{Key, Placed, Value, n};

/// The real pacer, but a thorough `reclaim` calls the function instead.
struct Tapped(Box<dyn Pacer>, fn(&Raw));

impl Pacer for Tapped {
    fn is_strict(&self) -> bool {
        self.0.is_strict()
    }

    fn end_call(&self, lease: Lease<'_>, retired: Option<usize>) {
        self.0.end_call(lease, retired);
    }

    fn reclaim(&self, table: &Raw, thorough: bool) {
        if thorough { self.1(table) } else { self.0.reclaim(table, false) }
    }
}

pub struct Bare(pub Engine<Key, Value, Placed, ()>);

impl Bare {
    /// One cell with `keys`, each with the value 1.
    pub fn new(prompt: bool, keys: &[u16]) -> Self {
        Self::tapped(prompt, keys, Raw::prune)
    }

    /// The same, with another function for [`tap`](Self::tap).
    pub fn tapped(prompt: bool, keys: &[u16], tap: fn(&Raw)) -> Self {
        let config = Config { shape: shape(0), rebuild, notes: [0; 3], weighed: false };
        let pacer = Box::new(Tapped(Pacing::boxed(prompt, None), tap));
        let bare = Self(Engine::new(Placed::default(), (), config, pacer));
        keys.iter().for_each(|&key| bare.insert(key));
        bare
    }

    pub fn hash(&self, key: u16) -> u64 {
        self.0.hash(&n(key))
    }

    pub fn insert(&self, key: u16) {
        let call = self.0.enter();
        let mut fresh = self.0.prepare(&call, (n(key), n(1)), 0);
        while let Err(vacancy) = call.probe(self.hash(key), |entry| self.0.key(entry).get() == key)
        {
            match vacancy.link(fresh, 0) {
                Ok(_) => return,
                Err(back) => fresh = back,
            }
        }
        panic!("the key is present");
    }

    pub fn find<'g>(&'g self, call: &'g Call<'g>, key: u16) -> Option<Entry<'g>> {
        call.find(self.hash(key), |entry| self.0.key(entry).get() == key)
    }

    pub fn get(&self, key: u16) -> Option<u16> {
        self.0.read(self, |bare, call| bare.0.hold(&bare.find(call, key)?), Value::get)
    }

    pub fn remove_in(&self, call: &Call<'_>, key: u16) -> bool {
        self.find(call, key).is_some_and(|mut entry| entry.unlink(|_| true))
    }

    pub fn remove(&self, key: u16) -> bool {
        self.remove_in(&self.0.enter(), key)
    }

    /// Doubles the directory, and leaves its cells vacant.
    pub fn grow(&self) {
        let call = self.0.enter();
        call.begin_resize(call.directory(), true);
    }

    /// Scans each stash that is not leased, and frees what is ripe.
    pub fn collect(&self) {
        self.0.reclaim(false);
    }

    /// Takes a step that only a pacer can take. As a rule, that is to prune the roster.
    pub fn tap(&self) {
        self.0.reclaim(true);
    }
}
