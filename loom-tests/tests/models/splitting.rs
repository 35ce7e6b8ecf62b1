//! Two splitters of one segment, on the bare engine.

use shim::{Model, race};

use crate::bare::Bare;
use crate::support::{A, B, C};

fn splitting(keys: &[u16]) -> Bare {
    let bare = Bare::new(true, keys);
    bare.grow();
    bare
}

fn split(bare: &Bare, key: u16) {
    bare.0.enter().spot(bare.hash(key));
}

/// The keys that are found. The tags of these keys end in ones, so a blurred one is even.
fn sharp(bare: &Bare) -> Vec<u16> {
    let call = bare.0.enter();
    let found = [A, B, C].into_iter().filter_map(|key| Some((key, bare.find(&call, key)?)));
    found.filter(|(_, entry)| entry.tag() % 2 == 1).map(|(key, _)| key).collect()
}

fn sharpening() -> Model {
    Model::preemptions(2).stale_loads(1).reaches(&["fill"]).passes(&["renew"])
}

/// The second splitter blurs. If it wins, the first puts the tags right.
#[test]
fn the_loser_sharpens() {
    sharpening().check([vec![A, C]], || {
        let bare = splitting(&[A, C]);
        race(|| split(&bare, A), || split(&bare, C));
        sharp(&bare)
    });
}

#[test]
fn sharpen_remove() {
    sharpening().check([vec![C]], || {
        let bare = splitting(&[A, C]);
        race(|| split(&bare, C), || (split(&bare, A), assert!(bare.remove(A))));
        assert_eq!(bare.get(A), None);
        sharp(&bare)
    });
}

/// The sharpener has no tag for `B`.
#[test]
fn sharpen_insert() {
    sharpening().check([vec![A, B, C]], || {
        let bare = splitting(&[A, C]);
        race(|| split(&bare, C), || (split(&bare, A), bare.insert(B)));
        assert!([A, B, C].iter().all(|&key| bare.get(key).is_some()));
        sharp(&bare)
    });
}

/// The first splitter stalls between the halves. The other removes `A` from the half that has moved,
/// begins a new call to split the rest, and stalls while the first ends and frees that key.
#[test]
fn a_moved_half_is_not_hashed() {
    let model = Model::preemptions(2).stale_loads(0).many_hashers().reaches(&["fill"]);
    model.check([vec![C]], || {
        let bare = splitting(&[A, C]);
        race(|| (split(&bare, C), bare.collect()), || (bare.remove(A), split(&bare, C)));
        assert_eq!(bare.get(A), None);
        sharp(&bare)
    });
}

fn finish(bare: &Bare) {
    let call = bare.0.enter();
    while call.fill_next() {}
}

/// By the time that the first splitter has lost, the next resize has sealed the blurred cell.
#[test]
fn sharpen_seal() {
    Model::preemptions(1).stale_loads(0).passes(&["renew"]).check([(Some(1), Some(1))], || {
        let bare = splitting(&[A, C]);
        race(|| split(&bare, A), || (finish(&bare), bare.grow(), split(&bare, A)));
        (bare.get(A), bare.get(C))
    });
}

/// Whoever ends a resize must see both halves that another thread has filled.
#[test]
fn a_resize_is_ended_by_another_thread() {
    Model::preemptions(2).stale_loads(3).reaches(&["fill_next"]).check([true], || {
        let bare = splitting(&[A]);
        let end = || {
            let call = bare.0.enter();
            while call.fill_next() {}
            bare.find(&call, A).is_some()
        };
        race(|| split(&bare, A), end).1
    });
}

/// The cells that the next directory defers to must be seen filled.
#[test]
fn the_next_resize_is_begun_by_another_thread() {
    Model::preemptions(2).stale_loads(2).reaches(&["begin_resize"]).check([true], || {
        let bare = splitting(&[A]);
        let grow = || {
            let call = bare.0.enter();
            call.begin_resize(call.directory(), true);
            bare.find(&call, A).is_some()
        };
        race(|| finish(&bare), grow).1
    });
}
