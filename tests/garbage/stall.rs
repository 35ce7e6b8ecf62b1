//! Stopping a thread in the middle of a call.

use std::cell::Cell;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

thread_local!(static GATE: Cell<Option<(Sender<()>, Receiver<()>)>> = const { Cell::new(None) });

/// Stops a thread of [`while_stalled`], the first time that it gets here. Others pass.
pub fn stall() {
    if let Ok(Some((stopped, resume))) = GATE.try_with(Cell::take) {
        stopped.send(()).unwrap();
        _ = resume.recv();
    }
}

/// Runs `body` while another thread is stopped in `call`. That thread has ended on return.
pub fn while_stalled<R>(call: impl FnOnce() + Send, body: impl FnOnce() -> R) -> R {
    thread::scope(|scope| {
        // Dropping `release` resumes the thread, so a failing `body` cannot hang the test.
        let ((stopped, has_stopped), (release, resume)) = (mpsc::channel(), mpsc::channel());
        let thread = scope.spawn(|| {
            GATE.set(Some((stopped, resume)));
            call();
            GATE.take();
        });
        has_stopped.recv().expect("the call stalls");
        let result = body();
        drop(release);
        thread.join().unwrap();
        result
    })
}
