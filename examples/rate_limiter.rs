//! A fixed-window rate limiter. A window opens with a client's first request, and since counting
//! keeps an entry's deadline, it closes when the entry expires.

use std::net::{IpAddr, Ipv4Addr};
use std::thread;
use std::time::Duration;

use gentab::{Cache, Clock, ManualClock, Remaining};

const WINDOW: Duration = Duration::from_secs(60);
const LIMIT: u64 = 100;

/// Requests in the present window, by route and client.
struct Limiter(Cache<(&'static str, IpAddr), u64>);

impl Limiter {
    fn new(clock: impl Clock) -> Self {
        // An evicted client starts a new window, so leave room for all that one window may see.
        Self(Cache::builder().capacity(1_000_000).time_to_live(WINDOW).clock(clock).build())
    }

    /// Counts a request. The error is how long the client has to wait.
    fn check(&self, route: &'static str, client: IpAddr) -> Result<(), Duration> {
        if self.0.update_counter_or((route, client), 1, 0).is_ok_and(|count| count <= LIMIT) {
            return Ok(());
        }
        match self.0.remaining(&(route, client)) {
            Some(Remaining::For(wait)) => Err(wait),
            _ => Err(Duration::ZERO),
        }
    }
}

fn main() {
    let clock = ManualClock::new();
    let limiter = Limiter::new(clock.clone());
    let client = IpAddr::from(Ipv4Addr::new(192, 0, 2, 1));

    let burst = || (0..LIMIT).filter(|_| limiter.check("/search", client).is_ok()).count() as u64;
    let allowed: u64 = thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(burst));
        threads.into_iter().map(|thread| thread.join().expect("a burst does not panic")).sum()
    });
    println!("{allowed} of {} racing requests were let through", 4 * LIMIT);
    assert_eq!(allowed, LIMIT);

    clock.advance(Duration::from_secs(45));
    assert_eq!(limiter.check("/login", client), Ok(()));
    let wait = limiter.check("/search", client).expect_err("the window is still open");
    println!("/login has a count of its own; /search says to retry after {wait:?}");

    clock.advance(wait);
    assert_eq!(limiter.check("/search", client), Ok(()));
    println!("a new window has opened");
}
