//! Tables.

use crate::harness::items::Hashing;
use crate::harness::subject::Subject;
use crate::stop::stop_everywhere;

#[test]
fn through_rebuilds_resizes_and_reclamation() {
    let must_reach = [
        "engine::post",
        "engine::link",
        "engine::update",
        "engine::freeze",
        "engine::install",
        "engine::begin_resize",
        "engine::fill",
        "engine::take_ticket",
        "engine::give_back",
        "epoch/atomic::compare_exchange",
    ];
    stop_everywhere(|| Subject::table(Hashing::Spread), &must_reach);
}

#[test]
fn with_colliding_hashes() {
    stop_everywhere(|| Subject::table(Hashing::Colliding), &["engine::freeze", "engine::fill"]);
}
