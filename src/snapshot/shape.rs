//! Describes a type by what its `Deserialize` asks for, which is the same in every build.
//!
//! A [`Shape`] lists facts: "at this position the type asks for a `u64`". Each comes from one run of
//! `Deserialize` against a [`Probe`] that steers to the position, notes the request and aborts, so a
//! field that validates its input hides none of its siblings. Two shapes agree unless they differ at
//! a position that both list. How far this module explores is therefore no part of the format.

use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, iter};

use serde::de::value::{MapDeserializer, StrDeserializer};
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

const MAX_DEPTH: usize = 24;
const MAX_TUPLE_ELEMENTS: usize = 64;
const MAX_TEXT_BYTES: usize = 32 << 10;

/// The label of a type that decides what it is only once it sees the data.
const ANY: &str = "any";

/// A position, as the child taken at each level, and the label of what stands there.
pub(super) type Fact = (Vec<u32>, String);

pub(super) struct Shape {
    /// Parents come before their children.
    pub(super) facts: Vec<Fact>,
    /// Whether the facts pin down every part of the type.
    pub(super) complete: bool,
    /// Each fact's position in words, for messages.
    places: Vec<String>,
}

impl Shape {
    pub(super) fn of<T: DeserializeOwned>() -> Self {
        let mut shape = Self { facts: Vec::new(), complete: true, places: Vec::new() };
        let mut text_bytes = 0;
        // Each item: a position, that position in words, and the named types that enclose it.
        let mut queue = VecDeque::from([(Vec::new(), String::new(), Vec::new())]);
        while let Some((path, place, mut enclosing)) = queue.pop_front() {
            let within_limits = path.len() <= MAX_DEPTH && text_bytes < MAX_TEXT_BYTES;
            let Some(node) = within_limits.then(|| probe::<T>(&path)).flatten() else {
                shape.complete = false;
                continue;
            };
            // Twice may be `Wrapper<Wrapper<u8>>`; a third time is taken for recursion.
            let recursive = enclosing.iter().filter(|&e| *e == node.label).count() == 2;
            shape.complete &= !(recursive || node.open);
            if node.named {
                enclosing.push(node.label.clone());
            }
            for (index, name) in (0..).zip(node.children).filter(|_| !recursive) {
                let path = path.iter().copied().chain([index]).collect();
                queue.push_back((path, format!("{place}{name}"), enclosing.clone()));
            }
            text_bytes += path.len() + node.label.len();
            shape.facts.push((path, node.label));
            shape.places.push(place);
        }
        shape
    }

    /// The outermost difference from the facts of a saved type, in words.
    pub(super) fn difference(&self, saved: &[Fact]) -> Option<String> {
        let saved: HashMap<_, _> = saved.iter().map(|(path, label)| (path, label)).collect();
        iter::zip(&self.facts, &self.places).find_map(|((path, ours), place)| {
            let theirs = *saved.get(path).filter(|theirs| !agree(ours, theirs))?;
            let at = if place.is_empty() { "" } else { " at " };
            Some(format!("it holds `{theirs}`{at}{place}, where `{ours}` is expected"))
        })
    }
}

/// A label may end in ` as Name`. The name is a hint, and counts only if both sides have one.
fn agree(a: &str, b: &str) -> bool {
    let unhinted =
        |hinted: &str, bare: &str| hinted.split_once(" as ").is_some_and(|h| h.0 == bare);
    a == b || unhinted(a, b) || unhinted(b, a)
}

fn probe<T: DeserializeOwned>(path: &[u32]) -> Option<Node> {
    let found = Cell::new(None);
    let probe = Probe::Seek(path, &found);
    // A `Deserialize` may unwrap on a made-up sample. That only leaves this position unknown.
    let _ = catch_unwind(AssertUnwindSafe(|| T::deserialize(probe).map(drop)));
    found.take()
}

/// What a type asked for at one position.
struct Node {
    label: String,
    /// What each child adds to a position in words.
    children: Vec<String>,
    named: bool,
    /// Whether there is more to it than its label and children say.
    open: bool,
}

impl Node {
    fn new(label: impl Into<String>, children: &[&str]) -> Self {
        Self {
            label: label.into(),
            children: children.iter().map(|&name| name.to_owned()).collect(),
            named: false,
            open: false,
        }
    }

    fn tuple(name: Option<&str>, len: usize) -> Self {
        let shown = len.min(MAX_TUPLE_ELEMENTS);
        Self {
            label: match name {
                Some(name) => format!("struct {name}({len})"),
                None => format!("tuple({len})"),
            },
            children: (0..shown).map(|index| format!(".{index}")).collect(),
            named: name.is_some(),
            open: shown < len,
        }
    }

    fn members(title: &str, members: &[&str]) -> Self {
        Self {
            label: format!("{title} {{{}}}", members.join(", ")),
            children: members.iter().map(|name| format!(".{name}")).collect(),
            named: true,
            open: false,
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

    fn open(self) -> Self {
        Self { open: true, ..self }
    }
}

/// Ends a run, whether it found its position or not.
#[derive(Debug)]
struct Stop;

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
    Seek(&'a [u32], &'a Cell<Option<Node>>),
    /// Makes up a value of at most this depth, to get past an earlier element of a tuple.
    Sample(usize),
}

const SAMPLE: Probe<'static> = Probe::Sample(MAX_DEPTH);

impl Probe<'_> {
    /// Reports `node` if the path ends here. Otherwise gives the child to seek, if any, and the probe
    /// for the level below.
    fn step(self, node: impl FnOnce() -> Node) -> Result<(Option<usize>, Self), Stop> {
        match self {
            Probe::Seek([], found) => {
                found.set(Some(node()));
                Err(Stop)
            }
            Probe::Seek([child, rest @ ..], found) => {
                Ok((Some(*child as usize), Probe::Seek(rest, found)))
            }
            Probe::Sample(0) => Err(Stop),
            Probe::Sample(depth) => Ok((None, Probe::Sample(depth - 1))),
        }
    }

    fn elements<'de, V: Visitor<'de>>(
        self,
        node: impl FnOnce() -> Node,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        let (sought, probe) = self.step(node)?;
        visitor.visit_seq(Elements {
            skip: sought.unwrap_or(0),
            left: sought.map_or(len, |_| 1),
            probe,
        })
    }

    fn fields<'de, V: Visitor<'de>>(
        self,
        title: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        let node = || Node::members(title, fields);
        match self.step(node)? {
            (Some(index), probe) => {
                let field = (*fields.get(index).ok_or(Stop)?, probe);
                let map = MapDeserializer::new(iter::once(field));
                visitor.visit_map(map)
            }
            (None, _) => self.elements(node, fields.len(), visitor),
        }
    }
}

impl de::IntoDeserializer<'_, Stop> for Probe<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! leaves {
    ($($method:ident $label:literal $visit:ident($($sample:expr)?);)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
            self.step(|| Node::new($label, &[]))?;
            visitor.$visit($($sample)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe<'_> {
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
        self.step(|| Node::new(ANY, &[]).hinted(&visitor).open())?;
        visitor.visit_unit()
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        match self.step(|| Node::new("option", &["?"]))? {
            (Some(_), probe) => visitor.visit_some(probe),
            (None, _) => visitor.visit_none(),
        }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.step(|| Node::new(format!("struct {name}"), &[]))?;
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        visitor.visit_newtype_struct(self.step(|| Node::tuple(Some(name), 1))?.1)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        self.elements(|| Node::new("sequence", &["[]"]), 0, visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        self.elements(|| Node::tuple(None, len), len, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.elements(|| Node::tuple(Some(name), len), len, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Stop> {
        let node = || Node::new("map", &["[key]", "[value]"]).hinted(&visitor);
        let (sought, probe) = self.step(node)?;
        visitor.visit_map(Entry { sought, probe })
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
        let (sought, probe) = self.step(|| Node::members(&format!("enum {name}"), variants))?;
        let name = variants.get(sought.unwrap_or(0)).ok_or(Stop)?;
        visitor.visit_enum(Variant { name, probe })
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

impl<'de> SeqAccess<'de> for Elements<'_> {
    type Error = Stop;

    fn next_element_seed<T: DeserializeSeed<'de>>(
        &mut self,
        seed: T,
    ) -> Result<Option<T::Value>, Stop> {
        let (count, probe) = match (self.skip, self.left) {
            (0, 0) => return Ok(None),
            (0, _) => (&mut self.left, self.probe),
            _ => (&mut self.skip, SAMPLE),
        };
        *count -= 1;
        seed.deserialize(probe).map(Some)
    }
}

/// A map of one entry whose key (0) or value (1) is sought, or else an empty one.
struct Entry<'a> {
    sought: Option<usize>,
    probe: Probe<'a>,
}

impl<'de> MapAccess<'de> for Entry<'_> {
    type Error = Stop;

    fn next_key_seed<K: DeserializeSeed<'de>>(
        &mut self,
        seed: K,
    ) -> Result<Option<K::Value>, Stop> {
        match self.sought.take() {
            Some(0) => seed.deserialize(self.probe).and(Err(Stop)),
            Some(_) => seed.deserialize(SAMPLE).map(Some),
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

struct Variant<'a> {
    name: &'static str,
    probe: Probe<'a>,
}

impl<'de, 'a> EnumAccess<'de> for Variant<'a> {
    type Error = Stop;
    type Variant = Probe<'a>;

    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Probe<'a>), Stop> {
        let variant = seed.deserialize(StrDeserializer::new(self.name))?;
        Ok((variant, self.probe))
    }
}

impl<'de> VariantAccess<'de> for Probe<'_> {
    type Error = Stop;

    fn unit_variant(self) -> Result<(), Stop> {
        self.step(|| Node::new("variant", &[])).map(drop)
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Stop> {
        seed.deserialize(self.step(|| Node::new("variant(1)", &[".0"]))?.1)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Stop> {
        let node = || Node { label: format!("variant({len})"), ..Node::tuple(None, len) };
        self.elements(node, len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Stop> {
        self.fields("variant", fields, visitor)
    }
}
