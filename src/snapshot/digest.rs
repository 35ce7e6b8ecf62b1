//! A digest of what a value serializes, to tell whether it came back from an encoding as it went in.
//!
//! It is taken while the value is encoded, so it fits the bytes even if another thread changes the value in
//! place. It is never stored. Sequences and maps are summed without regard to order, because a `HashSet`
//! comes back in another one.

use std::any::type_name;
use std::cell::{Cell, RefCell};
use std::hash::{BuildHasher, Hash};

use foldhash::quality::FixedState;
use serde::ser::{self, Error, Serialize, Serializer};

use super::probe::Samples;

/// How deep a value may nest, counting every option and newtype.
const MAX_DEPTH: usize = 4096;

const MAX_SAMPLE_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct Digest {
    pub(super) sum: Cell<u64>,
    /// The same for the kinds of its parts alone.
    pub(super) outline: Cell<u64>,
    /// The same for where the elements of its tuples stand.
    places: Cell<u64>,
    /// Whether the last step was a `Some`.
    in_some: Cell<bool>,
    /// Whether there is a `Some` around what MessagePack writes as nil, and so reads as `None`.
    pub(super) some_nil: Cell<bool>,
    /// A bit for the length, modulo 64, of each tuple in which the place of an element is unknown.
    pub(super) unplaced: Cell<u64>,
    /// If it is there, it gets the first element of each type in a tuple.
    pub(super) samples: Option<RefCell<Samples>>,
}

impl Digest {
    /// `value`, in a form that adds to this digest as it is serialized.
    #[inline]
    pub(super) fn of<'a, T: ?Sized>(&'a self, value: &'a T) -> Digested<'a, T> {
        Digested { value, digest: self, depth: 0 }
    }

    pub(super) fn agrees_with(&self, copy: &Self) -> bool {
        // A `Cow` may be behind a pointer, and its copy not.
        self.sum == copy.sum && (self.places == copy.places || self.unplaced != copy.unplaced)
    }

    #[inline]
    fn mix(&self, kind: u8, content: impl Hash) {
        self.sum.set(hash((self.sum.get(), kind, content)));
        self.outline.set(self.outline.get().wrapping_add(hash(kind)));
        self.in_some.set(false);
    }
}

#[inline]
fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

/// Decimal types write a negative zero, and read it as the zero that it equals.
#[inline]
fn without_sign_of_zero(text: &str) -> &str {
    text.strip_prefix('-')
        .filter(|it| it.bytes().all(|byte| matches!(byte, b'0' | b'.')))
        .unwrap_or(text)
}

pub(super) struct Digested<'a, T: ?Sized> {
    value: &'a T,
    digest: &'a Digest,
    depth: usize,
}

impl<T: Serialize + ?Sized> Serialize for Digested<'_, T> {
    #[inline]
    fn serialize<S: Serializer>(&self, inner: S) -> Result<S::Ok, S::Error> {
        let Self { value, digest, depth } = *self;
        if depth > MAX_DEPTH {
            return Err(S::Error::custom(format_args!("its depth is over {MAX_DEPTH} levels")));
        }
        let at = Parent { digest, depth, start: address(value), size: size_of_val(value), len: 0 };
        value.serialize(Tee(inner, at))
    }
}

fn address<T: ?Sized>(value: &T) -> usize {
    std::ptr::from_ref(value).addr()
}

/// The value that is being serialized.
#[derive(Clone, Copy)]
struct Parent<'a> {
    digest: &'a Digest,
    depth: usize,
    start: usize,
    size: usize,
    /// For a tuple, how many elements it writes.
    len: usize,
}

impl<'a> Parent<'a> {
    #[inline]
    fn child<T: ?Sized>(self, value: &'a T) -> Digested<'a, T> {
        Digested { value, digest: self.digest, depth: self.depth + 1 }
    }

    /// Serde does not say which elements of a tuple it skips, but the offsets of the others show that.
    /// Behind a pointer there is only their type to go by.
    #[inline]
    fn place<T: Serialize + ?Sized>(self, element: &T) {
        let Digest { sum, places, unplaced, samples, .. } = self.digest;
        let offset = address(element).wrapping_sub(self.start);
        let place = if offset < self.size || size_of_val(element) == 0 && offset == self.size {
            hash((sum.get(), offset))
        } else {
            unplaced.set(unplaced.get() | 1 << (self.len % 64));
            hash((sum.get(), type_name::<T>()))
        };
        places.set(places.get().wrapping_add(place));
        if let Some(samples) = samples {
            samples.borrow_mut().entry(type_name::<T>()).or_insert_with(|| {
                let mut bytes = Vec::new();
                let written = postcard::to_io(&Digest::default().of(element), &mut bytes).is_ok();
                if written && bytes.len() <= MAX_SAMPLE_BYTES { bytes } else { Vec::new() }
            });
        }
    }

    /// Runs `item` on a sum of its own, and adds that.
    #[inline]
    fn in_any_order<R>(self, item: impl FnOnce() -> R) -> R {
        let others = self.digest.sum.replace(0);
        let result = item();
        self.digest.sum.set(others.wrapping_add(self.digest.sum.get()));
        result
    }
}

/// A serializer, or a part of one, that passes on what it digests.
struct Tee<'a, S>(S, Parent<'a>);

type Name = &'static str;

/// Each method has a number, which tells a `u8` from a `u64` and bytes from a string.
macro_rules! leaves {
    ($($kind:literal $method:ident($($name:ident: $type:ty),*) $step:expr;)*) => {$(
        #[inline]
        fn $method(self, $($name: $type),*) -> Result<S::Ok, S::Error> {
            self.1.digest.mix($kind, $step);
            self.0.$method($($name),*)
        }
    )*};
}

macro_rules! openers {
    ($($kind:literal $method:ident($($name:ident: $type:ty),*) $step:expr, $len:expr => $part:ident;)*) => {$(
        type $part = Tee<'a, S::$part>;

        #[inline]
        fn $method(self, $($name: $type),*) -> Result<Self::$part, S::Error> {
            self.1.digest.mix($kind, $step);
            Ok(Tee(self.0.$method($($name),*)?, Parent { len: $len, ..self.1 }))
        }
    )*};
}

impl<S> Tee<'_, S> {
    fn nil(self) -> S {
        let digest = self.1.digest;
        digest.some_nil.set(digest.some_nil.get() | digest.in_some.get());
        digest.mix(0, ());
        self.0
    }
}

impl<'a, S: Serializer> Serializer for Tee<'a, S> {
    type Ok = S::Ok;
    type Error = S::Error;
    type SerializeMap = MapTee<'a, S::SerializeMap>;

    leaves! {
        1 serialize_bool(value: bool) value;
        2 serialize_i8(value: i8) value;
        3 serialize_i16(value: i16) value;
        4 serialize_i32(value: i32) value;
        5 serialize_i64(value: i64) value;
        6 serialize_i128(value: i128) value;
        7 serialize_u8(value: u8) value;
        8 serialize_u16(value: u16) value;
        9 serialize_u32(value: u32) value;
        10 serialize_u64(value: u64) value;
        11 serialize_u128(value: u128) value;
        12 serialize_f32(value: f32) value.to_bits();
        13 serialize_f64(value: f64) value.to_bits();
        14 serialize_char(value: char) value;
        15 serialize_str(value: &str) without_sign_of_zero(value);
        16 serialize_bytes(value: &[u8]) value;
        17 serialize_unit_struct(name: Name) name;
        18 serialize_unit_variant(name: Name, index: u32, variant: Name) (name, index);
    }

    openers! {
        19 serialize_seq(len: Option<usize>) (), 0 => SerializeSeq;
        20 serialize_tuple(len: usize) (), len => SerializeTuple;
        21 serialize_tuple_struct(name: Name, len: usize) name, len => SerializeTupleStruct;
        22 serialize_tuple_variant(name: Name, index: u32, variant: Name, len: usize) (name, index), len
            => SerializeTupleVariant;
        23 serialize_struct(name: Name, len: usize) name, len => SerializeStruct;
        24 serialize_struct_variant(name: Name, index: u32, variant: Name, len: usize) (name, index), len
            => SerializeStructVariant;
    }

    fn serialize_unit(self) -> Result<S::Ok, S::Error> {
        self.nil().serialize_unit()
    }

    fn serialize_none(self) -> Result<S::Ok, S::Error> {
        let digest = self.1.digest;
        let inner = self.nil();
        digest.mix(25, ());
        inner.serialize_none()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        self.1.digest.mix(26, ());
        self.1.digest.in_some.set(true);
        self.0.serialize_some(&self.1.child(value))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: Name,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        // MessagePack writes a newtype as its content.
        let in_some = self.1.digest.in_some.get();
        self.1.digest.mix(27, name);
        self.1.digest.in_some.set(in_some);
        self.0.serialize_newtype_struct(name, &self.1.child(value))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: Name,
        index: u32,
        variant: Name,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        self.1.digest.mix(28, (name, index));
        self.0.serialize_newtype_variant(name, index, variant, &self.1.child(value))
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Self::SerializeMap, S::Error> {
        self.1.digest.mix(29, ());
        Ok(MapTee(Tee(self.0.serialize_map(len)?, self.1), 0))
    }

    fn is_human_readable(&self) -> bool {
        self.0.is_human_readable()
    }
}

macro_rules! parts {
    ($($trait:ident $method:ident($($name:ident)?) |$at:ident, $value:ident, $pass:ident| $how:expr;)*) => {$(
        impl<S: ser::$trait> ser::$trait for Tee<'_, S> {
            type Ok = S::Ok;
            type Error = S::Error;

            #[inline]
            fn $method<T>(&mut self, $($name: Name,)? $value: &T) -> Result<(), S::Error>
            where
                T: Serialize + ?Sized,
            {
                let $at = self.1;
                let $pass = &mut || self.0.$method($($name,)? &$at.child($value));
                $how
            }

            #[inline]
            fn end(self) -> Result<S::Ok, S::Error> {
                // Or `[[a], [b]]` would sum to the same as `[[a, b], []]`.
                self.1.digest.mix(30, ());
                self.0.end()
            }
        }
    )*};
}

parts! {
    SerializeSeq serialize_element() |at, value, pass| at.in_any_order(pass);
    SerializeTuple serialize_element() |at, value, pass| { at.place(value); pass() };
    SerializeTupleStruct serialize_field() |at, value, pass| { at.place(value); pass() };
    SerializeTupleVariant serialize_field() |at, value, pass| { at.place(value); pass() };
    SerializeStruct serialize_field(name) |at, value, pass| { at.digest.mix(31, name); pass() };
    SerializeStructVariant serialize_field(name) |at, value, pass| { at.digest.mix(31, name); pass() };
}

/// With the sum of the entries before the present one.
struct MapTee<'a, S>(Tee<'a, S>, u64);

impl<S: ser::SerializeMap> ser::SerializeMap for MapTee<'_, S> {
    type Ok = S::Ok;
    type Error = S::Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), S::Error> {
        let Self(Tee(inner, at), others) = self;
        *others = at.digest.sum.replace(0);
        inner.serialize_key(&at.child(key))
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), S::Error> {
        let Self(Tee(inner, at), others) = self;
        inner.serialize_value(&at.child(value))?;
        at.digest.sum.set(others.wrapping_add(at.digest.sum.get()));
        Ok(())
    }

    fn end(self) -> Result<S::Ok, S::Error> {
        let Self(Tee(inner, at), _) = self;
        at.digest.mix(30, ());
        inner.end()
    }
}
