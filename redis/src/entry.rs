//! What is known locally of one key.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use crate::link::Reply;
use crate::{Codec, Error, ErrorKind};

/// The local cache's record of a key, as its weigher and its listener see it.
///
/// ```
/// use gentab_redis::{Cache, Entry};
///
/// let local = Cache::builder()
///     .max_weight(64 << 20)
///     .weigher(|key: &Vec<u8>, entry: &Entry<[u8]>| (100 + key.len() + entry.size()) as u64);
/// ```
pub struct Entry<V: ?Sized> {
    /// A key that is unreadable is tracked like any other, and so need not be fetched again.
    pub(crate) answer: Result<Option<Arc<V>>, Error>,
    deadline: Option<Instant>,
    size: usize,
}

impl<V: ?Sized> Entry<V> {
    pub(crate) fn new<C: Codec<Value = V>>(key: &[u8], reply: Reply) -> Self {
        let size = reply.bytes.as_ref().map_or(0, |bytes| bytes.as_ref().map_or(0, Vec::len));
        let decode = |bytes| {
            C::decode(bytes).map_err(|error| {
                Error::for_key(
                    ErrorKind::Decode,
                    key,
                    format_args!("holds a value that does not decode: {error}"),
                )
            })
        };
        let answer = reply.bytes.and_then(|bytes| bytes.map(decode).transpose());
        Self { answer, deadline: reply.deadline, size }
    }

    /// The value, unless the key is absent or unreadable.
    pub fn value(&self) -> Option<&V> {
        self.answer.as_ref().ok()?.as_deref()
    }

    /// The length of the value in Redis, in bytes.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The answer, unless the key may have expired by `now`.
    #[inline]
    pub(crate) fn answer_at(&self, now: Instant) -> Option<Result<Option<Arc<V>>, Error>> {
        self.is_alive(now).then(|| self.answer.clone())
    }

    /// Whether the key cannot have expired by `now`.
    #[inline]
    pub(crate) fn is_alive(&self, now: Instant) -> bool {
        self.deadline.is_none_or(|deadline| now <= deadline)
    }
}

impl<V: ?Sized> Clone for Entry<V> {
    #[inline]
    fn clone(&self) -> Self {
        Self { answer: self.answer.clone(), ..*self }
    }
}

impl<V: fmt::Debug + ?Sized> fmt::Debug for Entry<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Entry").field(&self.answer).finish()
    }
}
