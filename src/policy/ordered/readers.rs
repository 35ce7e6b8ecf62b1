//! A queue of reads for each thread, kept so that idle threads cost neither time nor memory.

use super::queue::{Placed, Queue, Ring};
use crate::engine::{Call, GROUPS, Roster, Striped};
use crate::sync::{AtomicUsize, SeqCst, seat};

#[derive(Default)]
pub(super) struct Readers {
    queues: Striped<Queue>,
    /// Lists every seat that has a read pending.
    roster: Roster,
    /// No higher seat has read, which bounds the search of a group.
    last_seat: AtomicUsize,
}

impl Readers {
    /// [`Queue::push`] on this thread's queue.
    #[inline(always)]
    pub(super) fn push(&self, call: &Call<'_>, limit: u64, read: Placed) -> Option<(u64, usize)> {
        let seat = seat();
        if seat >= GROUPS {
            let _ = self.last_seat.fetch_update(SeqCst, SeqCst, |it| (it < seat).then_some(seat));
        }
        let pushed = self.queues.get(seat).push(call, limit, read);
        self.roster.join(seat);
        pushed
    }

    fn of_group(&self, group: usize) -> impl Iterator<Item = &Queue> {
        let later = self.last_seat.load(SeqCst).saturating_sub(group) / GROUPS;
        (0..later + 1).map(move |lap| self.queues.get(group + lap * GROUPS))
    }

    /// Visits the queues that may have reads.
    #[inline]
    pub(super) fn for_each_listed(&self, call: &Call<'_>, mut visit: impl FnMut(&Queue, &Ring)) {
        self.roster.groups().for_each(|group| {
            for queue in self.of_group(group) {
                queue.ring(call).inspect(|ring| visit(queue, ring));
            }
        });
    }

    /// Takes the threads with no read pending off the roster. A busy one soon joins again.
    #[cold]
    pub(super) fn prune(&self, call: &Call<'_>) {
        for group in self.roster.groups() {
            let rings = || self.of_group(group).filter_map(|queue| queue.ring(call));
            self.roster.dismiss(group, || rings().any(|ring| ring.claimed() != ring.taken()));
        }
    }

    /// Frees the empty rings that are `unwanted`.
    #[cold]
    pub(super) fn release(&self, call: &Call<'_>, unwanted: fn(&Ring) -> bool) {
        for (_, queue) in self.queues.iter() {
            if let Some(ring) = queue.ring(call).filter(|ring| unwanted(ring)) {
                queue.resize(call, ring, None);
            }
        }
    }
}
