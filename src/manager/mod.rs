//! Named caches and tables, with settings that come from a TOML file.
//!
//! ```
//! use gentab::manager::CacheManager;
//!
//! let manager = CacheManager::new();
//! manager.configure_str(
//!     r#"
//!     [app]
//!     time_to_live = "1h 30m"
//!
//!     [app.users]
//!     capacity = 500
//!     "#,
//! )?;
//! let sessions = manager.get::<u64, String>("app.users.sessions")?;
//! assert_eq!(sessions.capacity(), 500);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/configuration.md` describes the file.

mod config;
mod error;
mod member;
mod reconfigure;
mod settings;
mod text;
mod value;

use std::collections::BTreeMap;
use std::hash::Hash;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;
use std::{fmt, mem};

use self::config::{Config, is_valid_name};
pub use self::error::{ConfigError, ConfigErrorKind, ManagerError};
use self::member::Member;
pub use self::member::{Kind, Summary};
pub use self::reconfigure::{Reconfigured, SettingChange};
pub use self::settings::{EffectiveSettings, Setting, Settings};
use crate::{AsyncLoadingCache, Cache, CacheBuilder, Janitor, LoadingCache, SettingsError, Table};

const PURGE_PERIOD: Duration = Duration::from_secs(1);

/// A registry of named caches and tables of any key and value types, like ETS's named tables.
///
/// A look-up by name takes a read lock, so keep the handle rather than asking on every request. One
/// background thread purges all the caches. It starts with the first and ends with the last.
#[doc(alias = "named_table")]
pub struct CacheManager {
    /// No code of the user's runs under this lock, so all of it may call the manager.
    state: RwLock<State>,
    janitor: Janitor,
}

#[derive(Default)]
struct State {
    config: Arc<Config>,
    members: BTreeMap<String, Arc<Registered>>,
    listeners: Vec<Listener>,
}

type Listener = Arc<dyn Fn(ManagerEvent<'_>) + Send + Sync>;

struct Registered {
    member: Arc<dyn Member>,
    label: fn() -> String,
    /// What the code gave, which wins over every configuration.
    own: Settings,
    built_with: EffectiveSettings,
}

/// What a [`CacheManager`]'s listeners hear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ManagerEvent<'a> {
    /// A cache or a table was registered under this name.
    Created(&'a str),
    /// This name was deleted.
    Deleted(&'a str),
}

/// What a call does about a name that is taken.
#[derive(Clone, Copy)]
enum IfTaken {
    Share,
    Refuse,
}

impl CacheManager {
    /// A private manager with no configuration. It purges once a second.
    #[must_use]
    pub fn new() -> Self {
        Self::with_janitor(Janitor::new(PURGE_PERIOD))
    }

    /// A private manager whose caches `janitor` purges.
    #[must_use]
    pub fn with_janitor(janitor: Janitor) -> Self {
        Self { state: RwLock::default(), janitor }
    }

    /// The process-wide manager.
    pub fn global() -> &'static Self {
        static GLOBAL: LazyLock<CacheManager> = LazyLock::new(CacheManager::new);
        &GLOBAL
    }

    /// The cache called `name`, created from the configuration if it is absent. Racing callers get
    /// the same cache.
    ///
    /// # Errors
    /// If the name is invalid or stands for other types, or if its settings need a weigher.
    #[doc(alias = "whereis")]
    pub fn get<K, V>(&self, name: &str) -> Result<Arc<Cache<K, V>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        self.get_with(name, |builder| builder)
    }

    /// [`get`](Self::get), where `finish` adds what only code can: a weigher, a listener, a clock.
    ///
    /// It receives a builder with the name's settings, and runs only if the cache is absent. Racing
    /// callers may each run theirs; one cache is kept.
    ///
    /// ```
    /// let manager = gentab::manager::CacheManager::new();
    /// manager.configure_str(r#"images.max_weight = "64 MiB""#)?;
    /// let images = manager.get_with("images", |builder| {
    ///     builder.weigher(|_: &String, image: &Vec<u8>| image.len() as u64)
    /// })?;
    /// assert_eq!(images.max_weight(), 64 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for `get`.
    pub fn get_with<K, V>(
        &self,
        name: &str,
        finish: impl FnOnce(CacheBuilder<K, V>) -> CacheBuilder<K, V>,
    ) -> Result<Arc<Cache<K, V>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        self.register(name, Settings::new(), IfTaken::Share, |all| {
            self.watched(name, finish(all.builder()).try_build(), |it| it)
        })
    }

    /// The loading cache called `name`. If it is absent, `build` makes it from a builder with the name's
    /// settings, those for loads included.
    ///
    /// ```
    /// let manager = gentab::manager::CacheManager::new();
    /// manager.configure_str(r#"ports.failure_backoff = "1s""#)?;
    /// let ports = manager.get_loading("ports", |builder| {
    ///     builder.try_build_loading(gentab::Loader::new(|text: &String| text.parse::<u16>().map(Some)))
    /// })?;
    /// assert_eq!(ports.get("80")?, Some(80));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As for [`get`](Self::get), or if `build` fails.
    pub fn get_loading<K, V, E>(
        &self,
        name: &str,
        build: impl FnOnce(CacheBuilder<K, V>) -> Result<LoadingCache<K, V, E>, SettingsError>,
    ) -> Result<Arc<LoadingCache<K, V, E>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
        E: Send + Sync + 'static,
    {
        self.register(name, Settings::new(), IfTaken::Share, |all| {
            self.watched(name, build(all.loading_builder()), |it| it)
        })
    }

    /// [`get_loading`](Self::get_loading) for async code.
    ///
    /// # Errors
    /// As for `get_loading`.
    pub fn get_async_loading<K, V, E>(
        &self,
        name: &str,
        build: impl FnOnce(CacheBuilder<K, V>) -> Result<AsyncLoadingCache<K, V, E>, SettingsError>,
    ) -> Result<Arc<AsyncLoadingCache<K, V, E>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
        E: Send + Sync + 'static,
    {
        self.register(name, Settings::new(), IfTaken::Share, |all| {
            self.watched(name, build(all.loading_builder()), |it| it)
        })
    }

    /// Creates the cache called `name`. What `settings` leaves open comes from the configuration.
    ///
    /// # Errors
    /// If the name is invalid or taken, or if its settings need a weigher.
    pub fn create<K, V>(
        &self,
        name: &str,
        settings: Settings,
    ) -> Result<Arc<Cache<K, V>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        self.create_with(name, settings, |builder| builder)
    }

    /// [`create`](Self::create), with a `finish` as in [`get_with`](Self::get_with).
    ///
    /// # Errors
    /// As for `create`.
    pub fn create_with<K, V>(
        &self,
        name: &str,
        settings: Settings,
        finish: impl FnOnce(CacheBuilder<K, V>) -> CacheBuilder<K, V>,
    ) -> Result<Arc<Cache<K, V>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        self.register(name, settings, IfTaken::Refuse, |all| {
            self.watched(name, finish(all.builder()).try_build(), |it| it)
        })
    }

    /// The table called `name`, created if it is absent. No setting applies to a table.
    ///
    /// # Errors
    /// If the name is invalid, or stands for a cache or for other types.
    pub fn get_table<K, V>(&self, name: &str) -> Result<Arc<Table<K, V>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        self.register(name, Settings::new(), IfTaken::Share, |_| Ok(Table::new()))
    }

    /// Creates the table called `name`.
    ///
    /// # Errors
    /// If the name is invalid or taken.
    pub fn create_table<K, V>(&self, name: &str) -> Result<Arc<Table<K, V>>, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        self.register(name, Settings::new(), IfTaken::Refuse, |_| Ok(Table::new()))
    }

    /// Whether a cache or a table is called `name`.
    pub fn contains(&self, name: &str) -> bool {
        self.read().members.contains_key(name)
    }

    /// Frees `name`, and returns whether it was taken.
    ///
    /// Handles go on working on the deleted cache, whose entries are dropped with the last of them.
    pub fn delete(&self, name: &str) -> bool {
        let deleted = self.write().members.remove(name);
        deleted.inspect(|_| self.tell(ManagerEvent::Deleted(name))).is_some()
    }

    /// Deletes every name, and returns how many there were. The configuration stays.
    pub fn delete_all(&self) -> usize {
        let deleted = mem::take(&mut self.write().members);
        deleted.keys().for_each(|name| self.tell(ManagerEvent::Deleted(name)));
        deleted.len()
    }

    /// Every cache and table with its size and statistics, in the order of their names.
    #[doc(alias = "all")]
    pub fn list(&self) -> Vec<Summary> {
        let members = self.read().members.clone();
        members.into_iter().map(|(name, registered)| registered.member.summary(name)).collect()
    }

    /// The settings that the configuration gives to `name`, whether or not such a cache exists.
    pub fn settings(&self, name: &str) -> EffectiveSettings {
        self.read().config.resolve(name)
    }

    /// Adds a listener for creations and deletions.
    ///
    /// It runs after the change, on the thread that made it, and may call the manager. If it panics,
    /// the call goes on. Events from different threads may arrive in any order.
    pub fn add_listener(&self, listener: impl Fn(ManagerEvent<'_>) + Send + Sync + 'static) {
        self.write().listeners.push(Arc::new(listener));
    }

    fn register<T: Member>(
        &self,
        name: &str,
        own: Settings,
        if_taken: IfTaken,
        build: impl FnOnce(&EffectiveSettings) -> Result<T, ManagerError>,
    ) -> Result<Arc<T>, ManagerError> {
        let taken = |by: &Registered| match if_taken {
            IfTaken::Refuse => Err(ManagerError::AlreadyExists(name.to_owned())),
            IfTaken::Share => Arc::clone(&by.member).into_any().downcast().map_err(|_| {
                let (name, actual, requested) = (name.to_owned(), (by.label)(), T::label());
                ManagerError::WrongType { name, actual, requested }
            }),
        };
        if let Some(registered) = self.read().members.get(name) {
            return taken(registered);
        }
        if !is_valid_name(name) {
            return Err(ManagerError::InvalidName(name.to_owned()));
        }
        let built_with = own.over(self.settings(name));
        let handle = Arc::new(build(&built_with)?);
        let registered =
            Arc::new(Registered { member: handle.clone(), label: T::label, own, built_with });
        {
            let mut state = self.write();
            if let Some(winner) = state.members.get(name) {
                return taken(winner);
            }
            state.members.insert(name.to_owned(), Arc::clone(&registered));
        }
        // A `configure` during the build has not seen this cache.
        let built_with = &registered.built_with;
        self.apply_limits(name, &registered, built_with.clone(), built_with.clone());
        self.tell(ManagerEvent::Created(name));
        Ok(handle)
    }

    /// What a builder has made, with its `cache` in the janitor's care.
    fn watched<K, V, T>(
        &self,
        name: &str,
        built: Result<T, SettingsError>,
        cache: fn(&T) -> &Cache<K, V>,
    ) -> Result<T, ManagerError>
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        let built =
            built.map_err(|cause| ManagerError::Settings { name: name.to_owned(), cause })?;
        self.janitor.watch(cache(&built)).map_err(ManagerError::Thread)?;
        Ok(built)
    }

    fn tell(&self, event: ManagerEvent<'_>) {
        let listeners = self.read().listeners.clone();
        for listener in listeners {
            let _ = catch_unwind(AssertUnwindSafe(|| listener(event)));
        }
    }

    fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for CacheManager {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for CacheManager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.read().members.keys().cloned().collect();
        f.debug_struct("CacheManager").field("names", &names).finish_non_exhaustive()
    }
}
