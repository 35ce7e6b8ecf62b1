//! A session store: a session ends after 15 idle minutes or after an hour, unless the user asked to
//! be remembered. A manual clock plays the day through at once; leave it out for real time.

use std::error::Error;
use std::time::Duration;

use gentab::{Cache, Cause, Event, Expiry, Janitor, ManualClock, Remaining};

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq)]
struct Session {
    user_id: u32,
}

fn main() -> Result<(), Box<dyn Error>> {
    let clock = ManualClock::new();
    let sessions: Cache<String, Session> = Cache::builder()
        .capacity(100_000)
        .time_to_idle(15 * MINUTE)
        .time_to_live(60 * MINUTE)
        .clock(clock.clone())
        .listener(|event: Event<'_, _, Session>| match event {
            Event::Removed { value, cause: Cause::Expired, .. } => {
                println!("user {} timed out", value.user_id);
            }
            Event::Removed { value, cause: Cause::Explicit, .. } => {
                println!("user {} was signed out", value.user_id);
            }
            _ => {}
        })
        .build();
    // Ends the sessions that nobody comes back for, even while the store is idle.
    Janitor::new(MINUTE).watch(&sessions)?;

    // Real tokens come from a secure random generator.
    sessions.insert("busy".into(), Session { user_id: 1 });
    sessions.insert("away".into(), Session { user_id: 2 });
    let month = Expiry::after(30 * 24 * 60 * MINUTE);
    sessions.insert_with_expiry("remembered".into(), Session { user_id: 3 }, month);

    for minutes in (10..=60).step_by(10) {
        clock.advance(10 * MINUTE);
        // Each request puts off the idle deadline, but not the end of the hour.
        assert_eq!(sessions.get("busy").is_some(), minutes < 60);
        sessions.maintain();
        println!("after {minutes} minutes: {} sessions", sessions.len());
    }
    assert!(!sessions.contains_key("away"));
    if let Some(Remaining::For(time)) = sessions.remaining("remembered") {
        println!("user 3 has {} hours left", time.as_secs() / 3600);
    }

    // After a change of password, sign the user out everywhere.
    sessions.retain(|_, session| session.user_id != 3);
    assert!(sessions.is_empty());
    Ok(())
}
