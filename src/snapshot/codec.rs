//! Turns one key or value into bytes that are known to load again.
//!
//! Postcard is small, fast and exact, but says nothing about types, so it is the choice only when the
//! header describes the type completely and the value survives the trip. MessagePack carries field
//! names and kinds of value, and takes everything else but `Some(None)`.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::digest::Digest;
use super::shape::Shape;
use super::{Part, SnapshotError, SnapshotErrorKind};

/// How deep MessagePack may nest: within a thread's usual stack even in a debug build.
const MAX_NESTING: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Postcard,
    MessagePack,
}

pub(super) struct Codec<T> {
    part: Part,
    pub(super) shape: Shape,
    of: PhantomData<fn(T) -> T>,
}

impl<T: DeserializeOwned> Codec<T> {
    pub(super) fn new(part: Part) -> Self {
        Self { part, shape: Shape::of::<T>(), of: PhantomData }
    }

    /// Appends `value` to `output`.
    #[inline]
    pub(super) fn encode(&self, value: &T, output: &mut Vec<u8>) -> Result<Encoding, SnapshotError>
    where
        T: Serialize,
    {
        let digest = Digest::of(value).map_err(|error| self.unsavable(error.to_string()))?;
        if self.shape.complete || digest.some_nil {
            let start = output.len();
            let survives = append_postcard(value, output).is_ok()
                && from_postcard::<T>(&output[start..])
                    .is_ok_and(|copy| Digest::of(&copy) == Ok(digest));
            if survives {
                return Ok(Encoding::Postcard);
            }
            output.truncate(start);
        }
        self.encode_described(value, digest, output)
    }

    fn encode_described(
        &self,
        value: &T,
        digest: Digest,
        output: &mut Vec<u8>,
    ) -> Result<Encoding, SnapshotError>
    where
        T: Serialize,
    {
        if digest.some_nil {
            return Err(self.unsavable(
                "it holds a `Some` around `None`, `()` or a null, which would load as `None` in a \
                 type that needs a self-describing encoding; use an enum for that option"
                    .to_owned(),
            ));
        }
        let start = output.len();
        // Untagged and flattened types always read their content in its human-readable form.
        let mut serializer =
            rmp_serde::Serializer::new(&mut *output).with_struct_map().with_human_readable();
        value.serialize(&mut serializer).map_err(|error| self.unsavable(error.to_string()))?;
        from_message_pack::<T>(&output[start..]).map_err(|error| {
            self.unsavable(format!("its `Deserialize` refuses what its `Serialize` wrote: {error}"))
        })?;
        Ok(Encoding::MessagePack)
    }

    #[inline]
    pub(super) fn decode(&self, encoding: Encoding, bytes: &[u8]) -> Result<T, SnapshotError> {
        let refused = |error: &dyn std::error::Error| {
            self.wrong_type(format!("an entry does not deserialize: {error}"))
        };
        match encoding {
            Encoding::Postcard => from_postcard(bytes).map_err(|error| refused(&error)),
            Encoding::MessagePack => from_message_pack(bytes).map_err(|error| refused(&error)),
        }
    }

    #[cold]
    pub(super) fn wrong_type(&self, detail: String) -> SnapshotError {
        let part = self.part;
        SnapshotError::new(SnapshotErrorKind::WrongType { part, detail })
    }

    #[cold]
    fn unsavable(&self, detail: String) -> SnapshotError {
        let part = self.part;
        SnapshotError::new(SnapshotErrorKind::Unsavable { part, detail })
    }
}

#[inline]
pub(super) fn append_postcard<T: Serialize>(
    value: &T,
    output: &mut Vec<u8>,
) -> postcard::Result<()> {
    postcard::to_io(value, output).map(drop)
}

/// Fails unless the value takes up all of `bytes`.
#[inline]
pub(super) fn from_postcard<T: DeserializeOwned>(bytes: &[u8]) -> postcard::Result<T> {
    match postcard::take_from_bytes(bytes)? {
        (value, []) => Ok(value),
        _ => Err(postcard::Error::DeserializeBadEncoding),
    }
}

fn from_message_pack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, rmp_serde::decode::Error> {
    let mut deserializer = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
    deserializer.set_max_depth(MAX_NESTING);
    T::deserialize(&mut deserializer)
}
