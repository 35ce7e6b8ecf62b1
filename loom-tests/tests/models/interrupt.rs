//! `interrupt` against a resize. On the bare engine, since three whole cache calls take minutes.

use shim::{Model, race};

use crate::engine::{Config, Engine, Linked};
use crate::support::{A, Placed, n};

/// The interrupt runs inside `mark`, as if the linking thread had stalled just before its CAS. It
/// may meet a cell that the resize has sealed, over a segment that is not yet frozen.
#[test]
fn an_interrupted_link_asks_again() {
    Model::preemptions(2).stale_loads(2).reaches(&["fill"]).check([2], || {
        let engine = Engine::<_, _, _>::new(Placed::default(), Config::default());
        let link = || {
            let (pin, hash, mut asked) = (engine.pin(), engine.hash(&n(A)), 0);
            let mark = || {
                asked += 1;
                (asked == 1).then(|| pin.view().interrupt(hash)).map(|()| 0)
            };
            let linked = pin.view().link(hash, pin.prepare(n(A), (), false), mark);
            assert!(matches!(linked, Linked::Withdrawn(_)), "the link went through");
            asked
        };
        let resize = || {
            let pin = engine.pin();
            pin.view().count(3);
            pin.view().help_resize();
        };
        race(link, resize).0
    });
}
