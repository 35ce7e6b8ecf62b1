//! A digest of what a value serializes, to tell whether it came back from an encoding as it went in.
//!
//! It is never stored. Sequences and maps are summed without regard to order, because a `HashSet`
//! comes back in another one.

use std::hash::{BuildHasher, Hash};

use foldhash::fast::FixedState;
use serde::de::value::Error;
use serde::ser::{self, Serialize, Serializer};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Digest {
    sum: u64,
    /// MessagePack writes this value as nil.
    nil: bool,
    /// Somewhere in it is a `Some` around a nil, which MessagePack would turn into `None`.
    pub(super) some_nil: bool,
}

impl Digest {
    #[inline]
    pub(super) fn of<T: Serialize + ?Sized>(value: &T) -> Result<Self, Error> {
        value.serialize(Digester)
    }

    #[inline]
    fn leaf(value: impl Hash) -> Self {
        Self { sum: FixedState::default().hash_one(value), nil: false, some_nil: false }
    }

    #[inline]
    fn then(self, next: Self) -> Self {
        Self { some_nil: self.some_nil | next.some_nil, ..Self::leaf((self.sum, next.sum)) }
    }

    #[inline]
    fn add(&mut self, other: Self) {
        self.sum = self.sum.wrapping_add(other.sum);
        self.some_nil |= other.some_nil;
    }
}

struct Digester;

macro_rules! leaves {
    ($($method:ident($type:ty) $(.$bits:ident())?;)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Result<Digest, Error> {
            Ok(Digest::leaf(value$(.$bits())?))
        }
    )*};
}

macro_rules! openers {
    ($($method:ident($($name:tt: $type:ty),*) $seed:expr;)*) => {$(
        #[inline]
        fn $method(self, $($name: $type),*) -> Result<Digest, Error> {
            Ok(Digest::leaf($seed))
        }
    )*};
}

type Name = &'static str;

impl Serializer for Digester {
    type Ok = Digest;
    type Error = Error;
    type SerializeSeq = Digest;
    type SerializeTuple = Digest;
    type SerializeTupleStruct = Digest;
    type SerializeTupleVariant = Digest;
    type SerializeMap = MapDigest;
    type SerializeStruct = Digest;
    type SerializeStructVariant = Digest;

    leaves! {
        serialize_bool(bool);
        serialize_i8(i8);
        serialize_i16(i16);
        serialize_i32(i32);
        serialize_i64(i64);
        serialize_i128(i128);
        serialize_u8(u8);
        serialize_u16(u16);
        serialize_u32(u32);
        serialize_u64(u64);
        serialize_u128(u128);
        serialize_f32(f32).to_bits();
        serialize_f64(f64).to_bits();
        serialize_char(char);
        serialize_str(&str);
        serialize_bytes(&[u8]);
        serialize_unit_struct(Name);
    }

    openers! {
        serialize_unit_variant(_: Name, index: u32, _: Name) index;
        serialize_seq(_: Option<usize>) 0;
        serialize_tuple(len: usize) len;
        serialize_tuple_struct(_: Name, len: usize) len;
        serialize_tuple_variant(_: Name, index: u32, _: Name, _: usize) index;
        serialize_struct(_: Name, len: usize) len;
        serialize_struct_variant(_: Name, index: u32, _: Name, _: usize) index;
    }

    fn serialize_unit(self) -> Result<Digest, Error> {
        Ok(Digest { nil: true, ..Digest::leaf(0) })
    }

    fn serialize_none(self) -> Result<Digest, Error> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Digest, Error> {
        let mut inner = Digest::of(value)?;
        inner.some_nil |= inner.nil;
        Ok(Digest::leaf(1).then(inner))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        _: Name,
        value: &T,
    ) -> Result<Digest, Error> {
        Digest::of(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        index: u32,
        _: Name,
        value: &T,
    ) -> Result<Digest, Error> {
        Ok(Digest::leaf(index).then(Digest::of(value)?))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<MapDigest, Error> {
        let empty = Digest::leaf(0);
        Ok(MapDigest { entries: empty, key: empty })
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

macro_rules! compounds {
    ($($trait:ident $method:ident($($name:ident)?) |$all:ident, $next:ident| $join:expr;)*) => {$(
        impl ser::$trait for Digest {
            type Ok = Digest;
            type Error = Error;

            #[inline]
            fn $method<T>(&mut self, $($name: Name,)? value: &T) -> Result<(), Error>
            where
                T: Serialize + ?Sized,
            {
                let ($all, $next) = (self, Digest::of(value)?);
                $join;
                Ok(())
            }

            #[inline]
            fn end(self) -> Result<Digest, Error> {
                // Hashed once more, or `[[a], [b]]` would sum to the same as `[[a, b], []]`.
                Ok(Digest::leaf(2).then(self))
            }
        }
    )*};
}

compounds! {
    SerializeSeq serialize_element() |all, next| all.add(next);
    SerializeTuple serialize_element() |all, next| *all = all.then(next);
    SerializeTupleStruct serialize_field() |all, next| *all = all.then(next);
    SerializeTupleVariant serialize_field() |all, next| *all = all.then(next);
    SerializeStruct serialize_field(name) |all, next| all.add(Digest::leaf(name).then(next));
    SerializeStructVariant serialize_field(name) |all, next| all.add(Digest::leaf(name).then(next));
}

struct MapDigest {
    entries: Digest,
    key: Digest,
}

impl ser::SerializeMap for MapDigest {
    type Ok = Digest;
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        self.key = Digest::of(key)?;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        self.entries.add(self.key.then(Digest::of(value)?));
        Ok(())
    }

    fn end(self) -> Result<Digest, Error> {
        ser::SerializeSeq::end(self.entries)
    }
}
