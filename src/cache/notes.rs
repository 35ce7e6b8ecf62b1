//! What an entry carries beside its key and value.
//!
//! Its notes are, as far as the cache has these: its weight, the policy's note, when it is due for a
//! reload, whether it is exempt from eviction, and last its [`Lifetime`].

use super::operation::{Operation, Writer};
use crate::engine::{Entry, Fresh};
use crate::expiry::{Expiry, Lifetime};
use crate::store::{Target, Usage};
use crate::sync::Relaxed;

/// How long a written entry lives.
#[derive(Clone, Copy, Default)]
pub(crate) enum Life {
    /// As the cache's settings say, or as the entry that is the write's target.
    #[default]
    Usual,
    /// As the cache's settings say.
    Anew,
    Given(Expiry),
    #[cfg(feature = "snapshot")]
    Restored(Option<Lifetime>),
}

/// What has been found out about a pair.
pub(super) struct Notes {
    pub(super) lifetime: Option<Lifetime>,
    pub(super) weight: Option<u64>,
    pub(super) exempt: bool,
}

impl<'g> Operation<'g> {
    /// The lifetime of an entry that is written to `target`.
    pub(super) fn lifetime(&self, life: Life, target: Target<'_, 'g>) -> Option<Lifetime> {
        match (life, target) {
            (Life::Usual, Target::Over(old, usage)) => self.inherit(old, usage),
            (Life::Usual | Life::Anew, _) => Lifetime::starting(self.features.expiry, &self.now),
            (Life::Given(expiry), _) => Lifetime::starting(expiry, &self.now),
            #[cfg(feature = "snapshot")]
            (Life::Restored(lifetime), _) => lifetime,
        }
    }

    fn inherit(&self, old: &Entry<'g>, usage: Usage) -> Option<Lifetime> {
        if usage == Usage::Used && Lifetime::of(old.glimpse())?.has_idle() {
            // The use goes to `old` first, so that readers agree on whether it came in time. If it
            // did not, `old` is gone, and the write starts over.
            self.expire_if_due(*old, usage);
        }
        Lifetime::of(old.glimpse())
    }

    /// Fills in the notes of `fresh`, but for the policy's.
    #[inline]
    pub(super) fn annotate(
        &self,
        (hash, fresh): (u64, &Fresh<'g>),
        notes: &Notes,
        to: (Target<'_, 'g>, Writer<'_>),
    ) {
        let words = fresh.notes();
        notes.weight.inspect(|&weight| words[0].store(weight, Relaxed));
        notes.lifetime.inspect(|lifetime| lifetime.write(words));
        self.features.exempt.as_ref().inspect(|exempt| exempt.mark(words, notes.exempt));
        if let Some(refresh) = &self.features.refresh {
            let copied = match to {
                (Target::Over(old, _), Writer::Retiming) => Some(old.glimpse()),
                _ => None,
            };
            refresh.schedule(words, (hash, &self.now), copied);
        }
    }
}
