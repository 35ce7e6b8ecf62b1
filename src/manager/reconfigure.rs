//! Putting a new configuration in force, also for the caches that exist.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, mem};

use super::config::Config;
use super::{CacheManager, ConfigError, EffectiveSettings, Registered, Setting};

/// What a new configuration means for the live caches. It prints as one line for each change.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reconfigured {
    /// The size limits that were changed.
    pub applied: Vec<SettingChange>,
    /// Where a cache differs from the configuration until it is deleted and created again.
    pub deferred: Vec<SettingChange>,
}

/// One setting of one live cache.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SettingChange {
    /// The cache's name.
    pub name: String,
    /// The setting that has another value now.
    pub setting: Setting,
}

impl fmt::Display for Reconfigured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for SettingChange { name, setting } in &self.applied {
            writeln!(f, "{name}: the new {setting} is in force")?;
        }
        for SettingChange { name, setting } in &self.deferred {
            writeln!(f, "{name}: the new {setting} applies only once the cache is created again")?;
        }
        Ok(())
    }
}

impl CacheManager {
    /// Replaces the configuration with the TOML file at `path`.
    ///
    /// Live caches get their new `capacity`, and their new `max_weight` if they have a weigher, and
    /// evict what no longer fits. The other settings apply to new caches only. The result lists both.
    ///
    /// # Errors
    /// If the file is unreadable, over 1 MiB or wrong in any line. The old configuration then stays.
    pub fn configure(&self, path: impl AsRef<Path>) -> Result<Reconfigured, ConfigError> {
        Config::from_file(path.as_ref()).map(|config| self.adopt(&config.into()))
    }

    /// [`configure`](Self::configure) with the text of a file.
    ///
    /// # Errors
    /// As for `configure`.
    pub fn configure_str(&self, toml: &str) -> Result<Reconfigured, ConfigError> {
        Config::from_text(toml).map(|config| self.adopt(&config.into()))
    }

    fn adopt(&self, config: &Arc<Config>) -> Reconfigured {
        let (previous, members) = {
            let mut state = self.write();
            (mem::replace(&mut state.config, Arc::clone(config)), state.members.clone())
        };
        let mut report = Reconfigured::default();
        for (name, registered) in members {
            let Some(cache) = registered.member.as_limited() else { continue };
            let [before, after] =
                [&previous, config].map(|c| registered.own.over(c.resolve(&name)));
            for setting in Setting::ALL {
                let (changes, current) = match setting {
                    Setting::Capacity => (&mut report.applied, &before),
                    Setting::MaxWeight if cache.has_weigher() => (&mut report.applied, &before),
                    Setting::PendingLimit if !after.policy.is_ordered() => continue,
                    _ if setting.is_for_loading() && !registered.member.loads() => continue,
                    _ => (&mut report.deferred, &registered.built_with),
                };
                if setting.differs(current, &after) {
                    changes.push(SettingChange { name: name.clone(), setting });
                }
            }
            self.apply_limits(&name, &registered, before, after);
        }
        report
    }

    /// Sets the limits in which `wanted` differs from `applied`.
    ///
    /// Evictions call listeners, so this runs under no lock, and may undo the work of a later
    /// `configure`. It therefore goes on until what it has applied is the configuration in force.
    pub(super) fn apply_limits(
        &self,
        name: &str,
        registered: &Registered,
        mut applied: EffectiveSettings,
        mut wanted: EffectiveSettings,
    ) {
        let Some(cache) = registered.member.as_limited() else { return };
        loop {
            if wanted.capacity != applied.capacity {
                cache.limit_entries(wanted.capacity);
            }
            if wanted.max_weight != applied.max_weight {
                cache.limit_weight(wanted.max_weight);
            }
            applied = mem::replace(&mut wanted, registered.own.over(self.settings(name)));
            if applied == wanted {
                return;
            }
        }
    }
}
