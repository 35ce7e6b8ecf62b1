//! `interrupt` against a resize. On the bare engine, since three whole cache calls take minutes.

use shim::{Model, race};

use crate::bare::Bare;
use crate::engine::Linked;
use crate::support::{A, n};

/// The interrupt runs inside `mark`, as if the linking thread had stalled just before its CAS. It
/// may meet a cell that the resize has sealed, over a segment that is not yet frozen.
#[test]
fn an_interrupted_link_asks_again() {
    Model::preemptions(2).stale_loads(2).reaches(&["fill"]).check([2], || {
        let Bare(engine) = Bare::new(false, &[]);
        let link = || {
            let (call, hash, mut asked) = (engine.enter(), engine.hash(&n(A)), 0);
            let linked = call.link(hash, engine.prepare(&call, (n(A), n(1)), 0), |_| {
                asked += 1;
                (asked == 1).then(|| call.interrupt(hash)).map(|()| 0)
            });
            assert!(matches!(linked, Linked::Withdrawn(_)), "the link went through");
            asked
        };
        let resize = || {
            let call = engine.enter();
            call.begin_resize(call.directory(), true);
            call.fill_next();
        };
        race(link, resize).0
    });
}
