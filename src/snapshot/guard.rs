//! Stands between a type and its decoder, to keep the stack from overflowing and a tuple from shifting.

use std::any::type_name;
use std::fmt;

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor,
};

/// Address space, of which only the part in use is memory. An unoptimised build has far larger frames.
const STACK_BYTES: usize =
    if cfg!(all(debug_assertions, target_pointer_width = "64")) { 256 << 20 } else { 64 << 20 };

/// serde_json's `RawValue` asks for a newtype of this name, but writes and expects a map.
const RAW_VALUE: &str = "$serde_json::private::RawValue";

/// Runs `f` on a stack that suits the deepest value, whatever the thread's own.
pub(super) fn on_deep_stack<R>(f: impl FnOnce() -> R) -> R {
    stacker::grow(STACK_BYTES, f)
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// Bytes of stack that decoding leaves alone, for the types that buffer their content and then recurse.
    reserve: usize,
    /// A bit for each length, modulo 64, at which a tuple may not end early if its last element might
    /// belong further on.
    pub(super) suspect_lengths: u64,
}

impl Rules {
    pub(super) fn new() -> Self {
        Self { reserve: stacker::remaining_stack().unwrap_or(0) / 4, suspect_lengths: 0 }
    }

    #[inline]
    pub(super) fn guard<T>(self, inner: T) -> Guarded<T> {
        Guarded { inner, rules: self, tuple: None }
    }

    /// For the visitor of a tuple.
    #[inline]
    fn guard_tuple<T>(self, inner: T, len: usize) -> Guarded<T> {
        Guarded {
            tuple: (self.suspect_lengths != 0).then_some(Tuple { len, read: 0, last: "" }),
            ..self.guard(inner)
        }
    }

    #[inline]
    fn descend<E: Error>(self) -> Result<Self, E> {
        match stacker::remaining_stack() {
            Some(left) if left < self.reserve => {
                Err(E::custom("its depth is too much for the stack"))
            }
            _ => Ok(self),
        }
    }
}

/// A deserializer, or anything that one is given or hands out.
pub(super) struct Guarded<T> {
    inner: T,
    rules: Rules,
    tuple: Option<Tuple>,
}

/// A tuple that is being checked.
struct Tuple {
    len: usize,
    read: usize,
    /// The type of the last element that was present.
    last: &'static str,
}

type Name = &'static str;
type Names = &'static [Name];

macro_rules! requests {
    ($guard:ident: $($method:ident($($name:ident: $type:ty),*) $([$len:ident])?)*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, T::Error> {
            self.inner.$method($($name,)* self.rules.$guard(visitor $(, $len)?))
        }
    )*};
}

impl<'de, T: Deserializer<'de>> Deserializer<'de> for Guarded<T> {
    type Error = T::Error;

    requests! { guard:
        deserialize_any() deserialize_ignored_any() deserialize_identifier() deserialize_bool()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_char() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf() deserialize_option() deserialize_unit()
        deserialize_seq() deserialize_map() deserialize_unit_struct(name: Name)
        deserialize_struct(name: Name, fields: Names) deserialize_enum(name: Name, variants: Names)
    }

    requests! { guard_tuple: deserialize_tuple(len: usize)[len] deserialize_tuple_struct(name: Name, len: usize)[len] }

    #[inline]
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value, T::Error> {
        match name {
            RAW_VALUE => self.deserialize_any(visitor),
            _ => self.inner.deserialize_newtype_struct(name, self.rules.guard(visitor)),
        }
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! leaves {
    ($($method:ident($($value:ident: $type:ty)?))*) => {$(
        #[inline]
        fn $method<E: Error>(self, $($value: $type)?) -> Result<T::Value, E> {
            self.inner.$method($($value)?)
        }
    )*};
}

macro_rules! nests {
    ($($method:ident($trait:ident))*) => {$(
        #[inline]
        fn $method<A: $trait<'de>>(self, inner: A) -> Result<T::Value, A::Error> {
            let rules = self.rules.descend::<A::Error>()?;
            self.inner.$method(Guarded { inner, rules, tuple: self.tuple })
        }
    )*};
}

impl<'de, T: Visitor<'de>> Visitor<'de> for Guarded<T> {
    type Value = T::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    leaves! {
        visit_i8(v: i8) visit_i16(v: i16) visit_i32(v: i32) visit_i64(v: i64) visit_i128(v: i128)
        visit_u8(v: u8) visit_u16(v: u16) visit_u32(v: u32) visit_u64(v: u64) visit_u128(v: u128)
        visit_bool(v: bool) visit_f32(v: f32) visit_f64(v: f64) visit_char(v: char) visit_none() visit_unit()
        visit_str(v: &str) visit_borrowed_str(v: &'de str) visit_string(v: String)
        visit_bytes(v: &[u8]) visit_borrowed_bytes(v: &'de [u8]) visit_byte_buf(v: Vec<u8>)
    }

    nests! {
        visit_some(Deserializer) visit_newtype_struct(Deserializer)
        visit_seq(SeqAccess) visit_map(MapAccess) visit_enum(EnumAccess)
    }
}

impl<'de, T: DeserializeSeed<'de>> DeserializeSeed<'de> for Guarded<T> {
    type Value = T::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<T::Value, D::Error> {
        self.inner.deserialize(self.rules.guard(deserializer))
    }
}

impl<'de, T: SeqAccess<'de>> SeqAccess<'de> for Guarded<T> {
    type Error = T::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, T::Error> {
        let element = self.inner.next_element_seed(self.rules.guard(seed))?;
        let Some(Tuple { len, read, last }) = &mut self.tuple else { return Ok(element) };
        if element.is_some() {
            (*read, *last) = (*read + 1, type_name::<S::Value>());
        } else if read < len
            && self.rules.suspect_lengths >> (*read % 64) & 1 == 1
            && *last == type_name::<S::Value>()
        {
            return Err(T::Error::custom(
                "a tuple skips one of two elements of the same type, and it is not known which",
            ));
        }
        Ok(element)
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'de, T: MapAccess<'de>> MapAccess<'de> for Guarded<T> {
    type Error = T::Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, T::Error> {
        self.inner.next_key_seed(self.rules.guard(seed))
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, T::Error> {
        self.inner.next_value_seed(self.rules.guard(seed))
    }

    #[inline]
    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

impl<'de, T: EnumAccess<'de>> EnumAccess<'de> for Guarded<T> {
    type Error = T::Error;
    type Variant = Guarded<T::Variant>;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), T::Error> {
        let (name, variant) = self.inner.variant_seed(self.rules.guard(seed))?;
        Ok((name, self.rules.guard(variant)))
    }
}

impl<'de, T: VariantAccess<'de>> VariantAccess<'de> for Guarded<T> {
    type Error = T::Error;

    requests! { guard_tuple: tuple_variant(len: usize)[len] }
    requests! { guard: struct_variant(fields: Names) }

    #[inline]
    fn unit_variant(self) -> Result<(), T::Error> {
        self.inner.unit_variant()
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, T::Error> {
        self.inner.newtype_variant_seed(self.rules.guard(seed))
    }
}
