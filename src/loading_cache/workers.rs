//! The threads on which a blocking cache reloads. They exist only while there is work.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::thread;

use crate::engine::quietly;
use crate::sync::unpoisoned;

type Work = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct State {
    queue: VecDeque<Work>,
    threads: usize,
}

pub(super) struct Workers {
    most: usize,
    state: Arc<Mutex<State>>,
}

impl Workers {
    pub(super) fn new(most: usize) -> Self {
        Self { most: most.max(1), state: Arc::default() }
    }

    /// Has `work` run. If no thread can be started for it, it is dropped.
    pub(super) fn push(&self, work: Work) {
        let mut state = unpoisoned(self.state.lock());
        state.queue.push_back(work);
        if state.threads == self.most {
            return;
        }
        let (shared, builder) = (Arc::clone(&self.state), thread::Builder::new());
        if builder.name("gentab-refresh".into()).spawn(move || work_off(&shared)).is_ok() {
            state.threads += 1;
        } else if state.threads == 0 {
            let _stranded = std::mem::take(&mut state.queue);
            drop(state);
        }
    }
}

fn work_off(state: &Mutex<State>) {
    let next = || {
        let mut state = unpoisoned(state.lock());
        let work = state.queue.pop_front();
        if work.is_none() {
            (state.queue, state.threads) = (VecDeque::new(), state.threads - 1);
        }
        work
    };
    std::iter::from_fn(next).for_each(quietly);
}
