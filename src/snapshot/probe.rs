//! Finds out what a type asks for at one position, with no value of it at hand.
//!
//! A [`Probe`] steers one run of `Deserialize` to the position, notes the request and fails. On its way it
//! gives out only the type's own names, except to get past an element of a tuple. That takes a *sample*: a real
//! value where there is one, or else one that is made up, if no code of the user's can see it.

use std::any::type_name;
use std::cell::Cell;
use std::collections::HashMap;
use std::fmt;
use std::hash::BuildHasher;
use std::mem::discriminant;
use std::panic::{AssertUnwindSafe, catch_unwind};

use foldhash::quality::FixedState;
use serde::de::value::StrDeserializer;
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::guard::Rules;

pub(super) const MAX_DEPTH: usize = 24;
const MAX_TUPLE_ELEMENTS: usize = 64;

/// The label of a type that decides what it is only once it sees the data.
pub(super) const ANY: &str = "any";

/// The child of a map that is there if the map may not be empty.
const NEEDED: u32 = 2;

/// Real values in postcard, by the names of their types. One that is empty is of no use.
pub(super) type Samples = HashMap<&'static str, Vec<u8>>;

/// A type's `Deserialize`, with the type erased so that the rest is compiled once.
#[derive(Clone, Copy)]
pub(super) struct Subject(fn(Probe<'_>));

impl Subject {
    pub(super) fn of<T: DeserializeOwned>() -> Self {
        Self(|probe| _ = T::deserialize(probe))
    }

    pub(super) fn probe(self, path: &[u32], samples: &Samples) -> Option<Request> {
        let run = Run { samples, found: Cell::new(None), meaning: Cell::new(None) };
        // A `Deserialize` may unwrap our error. That only leaves this position unknown.
        let _ = catch_unwind(AssertUnwindSafe(|| self.0(Probe::Seek(path, &run))));
        Some(Request { meaning: run.meaning.get(), ..run.found.take()? })
    }

    /// Whether the flattened struct at `path` refuses an empty map.
    pub(super) fn needs_a_field(self, path: &[u32]) -> bool {
        self.probe(&[path, &[NEEDED]].concat(), &Samples::new()).is_some()
    }
}

struct Run<'a> {
    samples: &'a Samples,
    found: Cell<Option<Request>>,
    meaning: Cell<Option<u64>>,
}

/// Which field or variant a type has taken a name for. Aliases have the same one.
pub(super) fn meaning<T>(answer: &T) -> Option<u64> {
    // A derived type answers with this enum. Anything else, such as a `String`, tells nothing.
    type_name::<T>()
        .ends_with("::__Field")
        .then(|| FixedState::default().hash_one(discriminant(answer)))
}

/// What a type asked for at one position.
#[derive(Default)]
pub(super) struct Request {
    pub(super) label: String,
    pub(super) children: usize,
    pub(super) named: bool,
    /// Whether there is more to it than its label and children say.
    pub(super) open: bool,
    /// Whether it is an adjacently tagged enum.
    pub(super) tagged: bool,
    /// For a field or a variant, its [`meaning`].
    pub(super) meaning: Option<u64>,
}

impl Request {
    fn new(label: impl Into<String>, children: usize) -> Self {
        Self { label: label.into(), children, ..Self::default() }
    }

    fn tuple(title: &str, len: usize) -> Self {
        let request = Self::new(format!("{title}({len})"), len.min(MAX_TUPLE_ELEMENTS));
        Self { named: title.starts_with("struct "), open: request.children < len, ..request }
    }

    fn members(title: &str, members: &[&str], expected: &dyn de::Expected) -> Self {
        let request = Self::new(format!("{title} {{{}}}", members.join(", ")), members.len());
        Self {
            named: true,
            tagged: expected.to_string().starts_with("adjacently tagged"),
            ..request
        }
    }

    /// Flattened structs and internally tagged enums give their name only as what they expect.
    fn hinted(mut self, expected: &dyn de::Expected) -> Self {
        let expected = expected.to_string();
        let name = ["struct ", "internally tagged enum "]
            .iter()
            .find_map(|prefix| expected.strip_prefix(prefix));
        if let Some(name) = name {
            self.label = format!("{} as {name}", self.label);
        }
        self
    }
}

/// Whether `visitor` is serde's own, or derived.
///
/// The names of types have no stable form, but one that is not recognised only leaves a position unknown.
pub(super) fn is_serdes(visitor: &str) -> bool {
    visitor.starts_with("serde")
        || ["::_::<impl ", " for ", "::__Visitor"].iter().all(|part| visitor.contains(part))
}

/// Whether none of the user's code runs while `visitor` makes the type `wanted`.
fn is_plain(visitor: &str, made: &str, wanted: &str) -> bool {
    let is_std = |name: &str| {
        let mut paths = name.split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':');
        paths.all(|path| {
            path.split_once("::").is_none_or(|it| ["core", "alloc", "std"].contains(&it.0))
        })
    };
    // A conversion, as by `try_from`, shows as a visitor that makes another type. A `Box` is none.
    is_std(wanted)
        || is_serdes(visitor)
            && (wanted == made || is_std(&wanted.replacen(&format!("<{made}>"), "", 1)))
}

/// Ends a run, whether it found its position or not.
#[derive(Debug)]
pub(super) struct Stop;

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("gentab is only inspecting this type")
    }
}

impl std::error::Error for Stop {}

impl de::Error for Stop {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Stop
    }
}

#[derive(Clone, Copy)]
enum Probe<'a> {
    /// Follows the path and reports what stands at its end.
    Seek(&'a [u32], &'a Run<'a>),
    /// Makes up a value of at most this depth, of the type with this name.
    Sample(usize, &'static str),
}

const SAMPLE: Probe<'static> = Probe::Sample(MAX_DEPTH, "");

impl<'de> Probe<'de> {
    /// Reports `request` if the path ends here. Otherwise gives the child to seek, if any, and the probe
    /// for the level below.
    fn step(self, request: &dyn Fn() -> Request) -> Result<(Option<usize>, Self), Stop> {
        match self {
            Probe::Seek([], run) => {
                run.found.set(Some(request()));
                Err(Stop)
            }
            Probe::Seek([child, rest @ ..], run) => {
                Ok((Some(*child as usize), Probe::Seek(rest, run)))
            }
            Probe::Sample(0, _) => Err(Stop),
            Probe::Sample(depth, wanted) => Ok((None, Probe::Sample(depth - 1, wanted))),
        }
    }

    /// [`step`](Self::step), unless a sample would reach the user's code through `visitor`.
    fn visit<V: Visitor<'de>>(
        self,
        visitor: &V,
        request: &dyn Fn(&dyn de::Expected) -> Request,
    ) -> Result<(Option<usize>, Self), Stop> {
        match self {
            Probe::Sample(_, wanted)
                if !is_plain(type_name::<V>(), type_name::<V::Value>(), wanted) =>
            {
                Err(Stop)
            }
            _ => self.step(&|| request(visitor)),
        }
    }

    fn give<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Stop> {
        seed.deserialize(match self {
            Probe::Sample(depth, _) => Probe::Sample(depth, type_name::<T::Value>()),
            seek => seek,
        })
    }

    /// A sample for an element that comes before the one sought.
    fn sample<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Stop> {
        let Probe::Seek(_, run) = self else { return Err(Stop) };
        match run.samples.get(type_name::<T::Value>()).filter(|real| !real.is_empty()) {
            Some(real) => seed
                .deserialize(Rules::new().guard(&mut postcard::Deserializer::from_bytes(real)))
                .or(Err(Stop)),
            None => SAMPLE.give(seed),
        }
    }

    fn elements<V: Visitor<'de>>(
        self,
        request: &dyn Fn(&dyn de::Expected) -> Request,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        let (sought, probe) = self.visit(&visitor, request)?;
        if sought > Some(0) && !is_serdes(type_name::<V>()) {
            return Err(Stop);
        }
        visitor.visit_seq(Elements {
            skip: sought.unwrap_or(0),
            left: sought.map_or(len, |_| 1),
            probe,
        })
    }

    fn fields<V: Visitor<'de>>(
        self,
        title: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        let request = &|it: &dyn de::Expected| Request::members(title, fields, it);
        match self.visit(&visitor, request)? {
            (Some(index), probe) => {
                visitor.visit_map(Member { name: fields.get(index).copied(), probe })
            }
            (None, _) => self.elements(request, fields.len(), visitor),
        }
    }
}

macro_rules! leaves {
    ($($method:ident $label:literal $visit:ident($($sample:expr)?);)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
            self.visit(&visitor, &|_| Request::new($label, 0))?;
            visitor.$visit($($sample)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe<'de> {
    type Error = Stop;

    // Numbers are 1, which the `NonZero` types accept too.
    leaves! {
        deserialize_bool "bool" visit_bool(false);
        deserialize_i8 "i8" visit_i8(1);
        deserialize_i16 "i16" visit_i16(1);
        deserialize_i32 "i32" visit_i32(1);
        deserialize_i64 "i64" visit_i64(1);
        deserialize_i128 "i128" visit_i128(1);
        deserialize_u8 "u8" visit_u8(1);
        deserialize_u16 "u16" visit_u16(1);
        deserialize_u32 "u32" visit_u32(1);
        deserialize_u64 "u64" visit_u64(1);
        deserialize_u128 "u128" visit_u128(1);
        deserialize_f32 "f32" visit_f32(1.0);
        deserialize_f64 "f64" visit_f64(1.0);
        deserialize_char "char" visit_char('1');
        deserialize_str "string" visit_str("1");
        deserialize_string "string" visit_str("1");
        deserialize_identifier "identifier" visit_str("1");
        deserialize_bytes "bytes" visit_bytes(&[1; 16]);
        deserialize_byte_buf "bytes" visit_bytes(&[1; 16]);
        deserialize_unit "unit" visit_unit();
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.visit(&visitor, &|it| Request { open: true, ..Request::new(ANY, 0).hinted(it) })?;
        visitor.visit_unit()
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        match self.visit(&visitor, &|_| Request::new("option", 1))? {
            (Some(_), probe) => visitor.visit_some(probe),
            (None, _) => visitor.visit_none(),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.visit(&visitor, &|_| Request::new(format!("struct {name}"), 0))?;
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        match self.visit(&visitor, &|_| Request::tuple(&format!("struct {name}"), 1))? {
            (Some(_), probe) => visitor.visit_newtype_struct(probe),
            // Only an element comes with its type.
            (None, _) => self.deserialize_tuple_struct(name, 1, visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.elements(&|_| Request::new("sequence", 1), 0, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        self.elements(&|_| Request::tuple("tuple", len), len, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.elements(&|_| Request::tuple(&format!("struct {name}"), len), len, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let (sought, probe) = self.visit(&visitor, &|it| Request::new("map", 2).hinted(it))?;
        let may_sample = is_serdes(type_name::<V>());
        if sought == Some(NEEDED as usize) {
            if visitor.visit_map(Entry { sought: None, probe, may_sample }).is_err() {
                probe.step(&Request::default)?;
            }
            return Err(Stop);
        }
        visitor.visit_map(Entry { sought, probe, may_sample })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.fields(&format!("struct {name}"), fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        let request =
            &|it: &dyn de::Expected| Request::members(&format!("enum {name}"), variants, it);
        let (sought, probe) = self.visit(&visitor, request)?;
        visitor.visit_enum(Member { name: variants.get(sought.unwrap_or(0)).copied(), probe })
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// `skip` samples, then `left` elements from `probe`.
struct Elements<'a> {
    skip: usize,
    left: usize,
    probe: Probe<'a>,
}

impl<'de> SeqAccess<'de> for Elements<'de> {
    type Error = Stop;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Stop> {
        if self.skip > 0 {
            self.skip -= 1;
            return self.probe.sample(seed).map(Some);
        }
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        self.probe.give(seed).map(Some)
    }
}

/// A map of one entry whose key (0) or value (1) is sought, or else an empty one.
struct Entry<'a> {
    sought: Option<usize>,
    probe: Probe<'a>,
    may_sample: bool,
}

impl<'de> MapAccess<'de> for Entry<'de> {
    type Error = Stop;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Stop> {
        match self.sought.take() {
            Some(0) => seed.deserialize(self.probe).and(Err(Stop)),
            Some(_) if self.may_sample => self.probe.sample(seed).map(Some),
            Some(_) => Err(Stop),
            None => Ok(None),
        }
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Stop> {
        seed.deserialize(self.probe)
    }

    // Most maps ask for both at once, and then the value needs no sample of the key.
    fn next_entry_seed<K: DeserializeSeed<'de>, V: DeserializeSeed<'de>>(
        &mut self,
        key: K,
        value: V,
    ) -> Result<Option<(K::Value, V::Value)>, Stop> {
        match self.sought {
            Some(0) => key.deserialize(self.probe).and(Err(Stop)),
            Some(_) => value.deserialize(self.probe).and(Err(Stop)),
            None => Ok(None),
        }
    }
}

/// A struct of one field, or a variant.
struct Member<'a> {
    name: Option<&'static str>,
    probe: Probe<'a>,
}

impl<'de> Member<'de> {
    fn name<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<T::Value, Stop> {
        let answer = seed.deserialize(StrDeserializer::new(self.name.take().ok_or(Stop)?))?;
        if let Probe::Seek([], run) = self.probe {
            run.meaning.set(meaning(&answer));
        }
        Ok(answer)
    }
}

impl<'de> MapAccess<'de> for Member<'de> {
    type Error = Stop;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Stop> {
        self.name(seed).map(Some)
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Stop> {
        seed.deserialize(self.probe)
    }
}

impl<'de> EnumAccess<'de> for Member<'de> {
    type Error = Stop;
    type Variant = Probe<'de>;

    fn variant_seed<V: DeserializeSeed<'de>>(
        mut self,
        seed: V,
    ) -> Result<(V::Value, Probe<'de>), Stop> {
        Ok((self.name(seed)?, self.probe))
    }
}

impl<'de> VariantAccess<'de> for Probe<'de> {
    type Error = Stop;

    fn unit_variant(self) -> Result<(), Stop> {
        self.step(&|| Request::new("variant", 0)).map(drop)
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Stop> {
        self.step(&|| Request::tuple("variant", 1))?.1.give(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        self.elements(&|_| Request::tuple("variant", len), len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.fields("variant", fields, visitor)
    }
}
