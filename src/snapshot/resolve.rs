//! Reads postcard by the shape that wrote it, for a type that has grown since or that hides a part.
//!
//! Fields and variants are matched by name, as in Avro's schema resolution, and each request of the type is
//! checked against the saved label.

use std::any::type_name;
use std::cell::Cell;

use serde::de::value::{Error, MapDeserializer, SeqDeserializer, StrDeserializer};
use serde::de::{
    Deserialize, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, Error as _,
    IntoDeserializer, MapAccess, VariantAccess, Visitor,
};

use super::probe::{Stop, is_serdes, meaning};
use super::shape::{Node, Parts};

/// `None` if the value reaches a part that `saved` does not describe.
pub(super) fn resolve<T: DeserializeOwned>(
    saved: &Node,
    bytes: &[u8],
    allow_additions: bool,
) -> Option<Result<T, String>> {
    loop {
        let (rest, halt) = (Cell::new(bytes), Cell::new(None));
        let result =
            T::deserialize(Reader { node: Some(saved), rest: &rest, halt: &halt, allow_additions });
        return match (halt.get(), result) {
            (Some(Halt::Learnt), _) => continue,
            (Some(Halt::Undescribed), _) => None,
            (None, Ok(_)) if !rest.get().is_empty() => Some(Err("bytes are left over".into())),
            (None, result) => Some(result.map_err(|error| error.to_string())),
        };
    }
}

/// Why a run was cut short. It is kept beside the error, which a type may swallow.
#[derive(Clone, Copy)]
enum Halt {
    Learnt,
    Undescribed,
}

#[derive(Clone, Copy)]
struct Reader<'a, 'de> {
    node: Option<&'a Node>,
    rest: &'a Cell<&'de [u8]>,
    halt: &'a Cell<Option<Halt>>,
    allow_additions: bool,
}

type Name = &'static str;
type Names = &'static [Name];

impl<'a, 'de> Reader<'a, 'de> {
    fn take<T: Deserialize<'de>>(self) -> Result<T, Error> {
        let (value, rest) = postcard::take_from_bytes(self.rest.get()).map_err(Error::custom)?;
        self.rest.set(rest);
        Ok(value)
    }

    fn halt(self, halt: Halt) -> Error {
        self.halt.set(self.halt.get().or(Some(halt)));
        Error::custom(Stop)
    }

    fn child(self, index: usize) -> Self {
        Self { node: self.node.and_then(|node| node.children.get(&(index as u32))), ..self }
    }

    /// The saved node, if its title is `kind` and `name` together and its parts are as `fit`.
    fn expect(
        self,
        kind: &str,
        name: &str,
        fit: &dyn Fn(&Parts) -> bool,
    ) -> Result<&'a Node, Error> {
        let node = self.node.ok_or_else(|| self.halt(Halt::Undescribed))?;
        if node.title.strip_prefix(kind) == Some(name) && fit(&node.parts) {
            return Ok(node);
        }
        Err(Error::custom(format_args!(
            "it holds `{}`, where `{kind}{name}` is expected",
            node.label
        )))
    }

    fn leaf(self, kind: &str, name: &str) -> Result<Self, Error> {
        self.expect(kind, name, &|parts| *parts == Parts::None).map(|_| self)
    }

    fn elements<V: Visitor<'de>>(
        self,
        children: impl Iterator<Item = usize>,
        visitor: V,
    ) -> Result<V::Value, Error> {
        SeqDeserializer::new(children.map(|index| self.child(index))).deserialize_any(visitor)
    }

    fn tuple<V: Visitor<'de>>(
        self,
        kind: &str,
        name: &str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let fits = |saved| saved == len || saved < len && self.allow_additions;
        let node = self.expect(
            kind,
            name,
            &|parts| matches!(*parts, Parts::Numbered(saved) if fits(saved)),
        )?;
        let saved = if let Parts::Numbered(saved) = node.parts { saved } else { 0 };
        self.elements(0..saved, visitor).map_err(|error| self.excuse(type_name::<V>(), error))
    }

    /// What a visitor that is written by hand asks for may depend on what it has read, and the file describes
    /// only one case.
    fn excuse(self, visitor: &str, error: Error) -> Error {
        if is_serdes(visitor) { error } else { self.halt(Halt::Undescribed) }
    }

    fn newtype(self, kind: &str, name: &str) -> Result<Self, Error> {
        self.expect(kind, name, &|parts| *parts == Parts::Numbered(1)).map(|_| self.child(0))
    }

    /// The saved node of a struct or an enum, whose names must all be among `names`.
    fn named(self, kind: &str, name: &str, names: Names) -> Result<&'a Node, Error> {
        let node = self.expect(kind, name, &|parts| matches!(parts, Parts::Named(_)))?;
        let has_all = node.names().iter().all(|it| names.contains(&it.as_str()));
        match has_all {
            true if self.allow_additions || node.names() == names => Ok(node),
            // A name with a comma in it.
            false if node.names().join(", ") == names.join(", ") => {
                Err(self.halt(Halt::Undescribed))
            }
            _ => Err(Error::custom(format_args!(
                "it holds `{}`, where `{kind}{name} {{{}}}` is expected",
                node.label,
                names.join(", ")
            ))),
        }
    }

    /// The numbers of the saved names that are no aliases. Not every file marks those, but the type knows its
    /// own: until each name's meaning is known, `ask` it about one, and start over.
    fn distinct<V>(
        self,
        node: &'a Node,
        names: Names,
        visitor: V,
        ask: impl FnOnce(V, Question<'_>),
    ) -> Result<(V, &'a [usize]), Error> {
        if let Some(distinct) = node.distinct.get() {
            return Ok((visitor, distinct));
        }
        let known = node.meanings.borrow().len();
        match node.names().get(known) {
            Some(name) => {
                let meaning = Cell::new(None);
                ask(visitor, Question(name, &meaning));
                node.meanings.borrow_mut().push(meaning.get());
            }
            None => _ = node.distinct.set(without_aliases(node, names)?),
        }
        Err(self.halt(Halt::Learnt))
    }

    fn fields<V: Visitor<'de>>(
        self,
        kind: &str,
        name: &str,
        names: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let node = self.named(kind, name, names)?;
        let (visitor, fields) =
            self.distinct(node, names, visitor, |it, question| _ = it.visit_map(question))?;
        let fields = fields.iter().copied();
        if node.names() == names {
            return self.elements(fields, visitor);
        }
        let fields = fields.map(|index| (node.names()[index].as_str(), self.child(index)));
        MapDeserializer::new(fields).deserialize_any(visitor)
    }
}

fn without_aliases(node: &Node, names: Names) -> Result<Vec<usize>, Error> {
    let meanings = node.meanings.borrow();
    let marked = |index: &usize| node.children.get(&(*index as u32)).is_some_and(|it| it.is_alias);
    let repeats = |index: &usize| {
        meanings[*index].is_some() && meanings[..*index].contains(&meanings[*index])
    };
    let all = 0..meanings.len();
    if all.clone().any(|index| marked(&index)) {
        return Ok(all.filter(|index| !marked(index)).collect());
    }
    match all.clone().find(repeats) {
        Some(index) if node.names() != names => Err(Error::custom(format_args!(
            "the file does not say that `{}` was an alias in `{}`, so it may have had values of its own",
            node.names()[index],
            node.label
        ))),
        _ => Ok(all.filter(|index| !repeats(index)).collect()),
    }
}

impl<'de> IntoDeserializer<'de, Error> for Reader<'_, 'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! leaves {
    ($($method:ident $label:literal $visit:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            visitor.$visit(self.leaf($label, "")?.take()?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_, 'de> {
    type Error = Error;

    leaves! {
        deserialize_i8 "i8" visit_i8 deserialize_u8 "u8" visit_u8
        deserialize_i16 "i16" visit_i16 deserialize_u16 "u16" visit_u16
        deserialize_i32 "i32" visit_i32 deserialize_u32 "u32" visit_u32
        deserialize_i64 "i64" visit_i64 deserialize_u64 "u64" visit_u64
        deserialize_i128 "i128" visit_i128 deserialize_u128 "u128" visit_u128
        deserialize_f32 "f32" visit_f32 deserialize_f64 "f64" visit_f64
        deserialize_bool "bool" visit_bool deserialize_char "char" visit_char
        deserialize_str "string" visit_borrowed_str deserialize_string "string" visit_borrowed_str
        deserialize_bytes "bytes" visit_borrowed_bytes deserialize_byte_buf "bytes" visit_borrowed_bytes
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom("the type asks for a self-describing encoding, which this entry lacks"))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.leaf("option", "")?.take()? {
            true => visitor.visit_some(self.child(0)),
            false => visitor.visit_none(),
        }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.leaf("unit", "").and_then(|_| visitor.visit_unit())
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.leaf("struct ", name).and_then(|_| visitor.visit_unit())
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: Name,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self.newtype("struct ", name)?)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.elements(std::iter::repeat_n(0, self.leaf("sequence", "")?.take()?), visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let entries =
            std::iter::repeat_n((self.child(0), self.child(1)), self.leaf("map", "")?.take()?);
        MapDeserializer::new(entries)
            .deserialize_any(visitor)
            .map_err(|error| self.excuse(type_name::<V>(), error))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.tuple("tuple", "", len, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: Name,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.tuple("struct ", name, len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: Name,
        fields: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.fields("struct ", name, fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: Name,
        variants: Names,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let node = self.named("enum ", name, variants)?;
        let (visitor, distinct) =
            self.distinct(node, variants, visitor, |it, question| _ = it.visit_enum(question))?;
        let number: u32 = self.take()?;
        let index =
            *distinct.get(number as usize).ok_or_else(|| Error::custom("no such variant"))?;
        let name = (node.names() != variants).then(|| node.names()[index].as_str());
        visitor.visit_enum(Variant { name, number, content: self.child(index) })
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// It goes by its number while the enum is unchanged, as in plain postcard.
struct Variant<'a, 'de> {
    name: Option<&'a str>,
    number: u32,
    content: Reader<'a, 'de>,
}

impl<'a, 'de> EnumAccess<'de> for Variant<'a, 'de> {
    type Error = Error;
    type Variant = Reader<'a, 'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), Error> {
        let variant: Result<_, Error> = match self.name {
            Some(name) => seed.deserialize(name.into_deserializer()),
            None => seed.deserialize(self.number.into_deserializer()),
        };
        Ok((variant?, self.content))
    }
}

impl<'de> VariantAccess<'de> for Reader<'_, 'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        self.leaf("variant", "").map(drop)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self.newtype("variant", "")?)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.tuple("variant", "", len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: Names, visitor: V) -> Result<V::Value, Error> {
        self.fields("variant", "", fields, visitor)
    }
}

/// Offers a type one name, notes which of its fields or variants that means, and fails.
struct Question<'a>(&'a str, &'a Cell<Option<u64>>);

impl Question<'_> {
    fn ask<'de, S: DeserializeSeed<'de>, R>(&self, seed: S) -> Result<R, Error> {
        let answer = seed.deserialize(StrDeserializer::<Error>::new(self.0))?;
        self.1.set(meaning(&answer));
        Err(Error::custom(Stop))
    }
}

impl<'de> MapAccess<'de> for Question<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        self.ask(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, _: S) -> Result<S::Value, Error> {
        Err(Error::custom("a value without its key"))
    }
}

impl<'de> EnumAccess<'de> for Question<'_> {
    type Error = Error;
    type Variant = Reader<'de, 'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), Error> {
        self.ask(seed)
    }
}
