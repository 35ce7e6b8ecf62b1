//! Turns one key or value into bytes that are known to load as that value, and back.
//!
//! Postcard is small, fast and exact, but says nothing about types, so it is the first choice only when
//! the header describes the type completely. MessagePack carries field names and kinds of value. Whichever
//! is tried, the bytes are decoded at once, and the copy must have the value's [digest](Digest).

use std::any::type_name;
use std::mem::discriminant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::digest::Digest;
use super::guard::Rules;
use super::resolve::resolve;
use super::shape::{Fact, Fit, Node, Shape};
use super::{LoadOptions, Part, SnapshotError, SnapshotErrorKind};

/// How deep MessagePack's arrays and maps may nest.
const MAX_NESTING: usize = 512;

/// How many copies must serialize alike before it is certain that they differ from the value.
const COPIES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Postcard,
    MessagePack,
}

impl Encoding {
    fn read<T: DeserializeOwned>(self, bytes: &[u8], rules: Rules) -> Result<T, String> {
        match self {
            Self::Postcard => {
                let mut input = postcard::Deserializer::from_bytes(bytes);
                let value = T::deserialize(rules.guard(&mut input)).map_err(text)?;
                match input.finalize() {
                    Ok([]) => Ok(value),
                    _ => Err(text("bytes are left over")),
                }
            }
            Self::MessagePack => {
                let mut input = rmp_serde::Deserializer::from_read_ref(bytes).with_human_readable();
                input.set_max_depth(MAX_NESTING);
                T::deserialize(rules.guard(&mut input)).map_err(text)
            }
        }
    }
}

#[cold]
fn text(error: impl ToString) -> String {
    error.to_string()
}

/// A key or a value with its type erased, so that the rest of a save is compiled once.
pub(super) trait Savable {
    fn write(
        &self,
        encoding: Encoding,
        output: &mut Vec<u8>,
        digest: &Digest,
    ) -> Result<(), String>;

    /// Decodes `output` from `start` on. Returns the digest of the copy, and whether that is the same variant.
    fn copy(
        &self,
        encoding: Encoding,
        output: &mut Vec<u8>,
        start: usize,
        rules: Rules,
    ) -> Result<(Digest, bool), String>;
}

impl<T: Serialize + DeserializeOwned> Savable for T {
    fn write(
        &self,
        encoding: Encoding,
        output: &mut Vec<u8>,
        digest: &Digest,
    ) -> Result<(), String> {
        let value = digest.of(self);
        match encoding {
            Encoding::Postcard => postcard::to_io(&value, output).map(drop).map_err(text),
            Encoding::MessagePack => {
                // Untagged and flattened types always read their content in its human-readable form.
                let serializer = rmp_serde::Serializer::new(output);
                value
                    .serialize(&mut serializer.with_struct_map().with_human_readable())
                    .map_err(text)
            }
        }
    }

    fn copy(
        &self,
        encoding: Encoding,
        output: &mut Vec<u8>,
        start: usize,
        rules: Rules,
    ) -> Result<(Digest, bool), String> {
        let (copy, end, digest) =
            (encoding.read::<T>(&output[start..], rules)?, output.len(), Digest::default());
        let written = copy.write(encoding, output, &digest);
        output.truncate(end);
        let is_cow = || type_name::<T>().starts_with("alloc::borrow::Cow<");
        written.map(|()| (digest, discriminant(&copy) == discriminant(self) || is_cow()))
    }
}

pub(super) struct Encoder<'a> {
    part: Part,
    shape: &'a Shape,
    rules: Rules,
}

impl<'a> Encoder<'a> {
    pub(super) fn new(part: Part, shape: &'a Shape) -> Self {
        Self { part, shape, rules: Rules::new() }
    }

    /// Appends `value` to `output`. After an error, a part of it may be there.
    #[inline]
    pub(super) fn encode(
        &self,
        value: &dyn Savable,
        output: &mut Vec<u8>,
    ) -> Result<Encoding, SnapshotError> {
        let start = output.len();
        if self.shape.complete && self.attempt(Encoding::Postcard, value, output).is_ok() {
            return Ok(Encoding::Postcard);
        }
        output.truncate(start);
        let Err(detail) = self.attempt(Encoding::MessagePack, value, output) else {
            return Ok(Encoding::MessagePack);
        };
        output.truncate(start);
        if !self.shape.complete && self.attempt(Encoding::Postcard, value, output).is_ok() {
            return Ok(Encoding::Postcard);
        }
        Err(SnapshotError::new(SnapshotErrorKind::Unsavable { part: self.part, detail }))
    }

    #[inline]
    fn attempt(
        &self,
        encoding: Encoding,
        value: &dyn Savable,
        output: &mut Vec<u8>,
    ) -> Result<(), String> {
        let start = output.len();
        let digest = Digest::default();
        value.write(encoding, output, &digest)?;
        if encoding == Encoding::MessagePack && digest.some_nil.get() {
            return Err(text(
                "it holds a `Some` around `None`, `()` or a null, which would load as `None` in a \
                 type that needs a self-describing encoding; use an enum for that option",
            ));
        }
        let mut rules = self.rules;
        rules.suspect_lengths = digest.unplaced.get();
        let mut decode = || value.copy(encoding, output, start, rules);
        let (copy, same_variant) = decode().map_err(|error| {
            format!("its `Deserialize` refuses what its `Serialize` wrote: {error}")
        })?;
        // Two variants of an untagged enum can serialize alike.
        if !same_variant && self.shape.is_opaque() {
            return Err(text("it would load as another variant, which its content also fits"));
        }
        // Only the outline can vouch for a type that serializes anew each time, such as a `HashSet` in a string.
        let mut varies =
            || (0..COPIES).any(|_| decode().is_ok_and(|other| other.0.sum != copy.sum));
        let is_last_resort = encoding == Encoding::MessagePack && digest.outline == copy.outline;
        if digest.agrees_with(&copy) || is_last_resort && varies() {
            return Ok(());
        }
        Err(text(
            "it would load as another value; the usual causes are an untagged variant whose content fits \
             an earlier one, a tuple that skips an element before its last, and a `Deserialize` that \
             normalises",
        ))
    }
}

pub(super) struct Decoder {
    part: Part,
    rules: Rules,
    /// The shape in the file, and how this type fits it, unless they are the same.
    saved: Option<(Node, Fit)>,
    options: LoadOptions,
}

impl Decoder {
    /// Refuses a file of another type.
    pub(super) fn new(
        part: Part,
        shape: &Shape,
        saved: Vec<Fact>,
        options: LoadOptions,
    ) -> Result<Self, SnapshotError> {
        let mut decoder = Self { part, rules: Rules::new(), saved: None, options };
        if let Some(saved) = Node::from_facts(saved) {
            let fit = shape.fit(&saved, options.allow_additions);
            let fit = fit.map_err(|detail| decoder.wrong_type(detail))?;
            decoder.saved = (fit != Fit::Same).then_some((saved, fit));
        }
        Ok(decoder)
    }

    #[inline]
    pub(super) fn decode<T: DeserializeOwned>(
        &self,
        encoding: Encoding,
        bytes: &[u8],
    ) -> Result<T, SnapshotError> {
        let resolved = match &self.saved {
            Some((saved, fit)) if encoding == Encoding::Postcard => {
                resolve(saved, bytes, self.options.allow_additions).or_else(|| {
                    let beyond = "it nests beyond the part of its old type that the file describes";
                    (*fit == Fit::Grown).then(|| Err(text(beyond)))
                })
            }
            _ => None,
        };
        resolved
            .unwrap_or_else(|| encoding.read(bytes, self.rules))
            .map_err(|error| self.wrong_type(format!("an entry does not deserialize: {error}")))
    }

    #[cold]
    fn wrong_type(&self, detail: String) -> SnapshotError {
        SnapshotError::new(SnapshotErrorKind::WrongType { part: self.part, detail })
    }
}
