//! Looking at a type gives its own code no made-up data.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use serde::de::Visitor;
use serde::{Deserialize, Deserializer, Serialize};

use crate::{refusal, round_trip};

/// What the types below were given that no test has written.
static MADE_UP: Mutex<Vec<String>> = Mutex::new(Vec::new());

fn checked(text: String) -> String {
    MADE_UP.lock().unwrap().extend((text != "real").then(|| text.clone()));
    text
}

fn real() -> String {
    "real".into()
}

types! {
    #[derive(Eq, PartialOrd, Ord)]
    #[serde(from = "String", into = "String")]
    struct Converted(String);
    struct Inner { text: String }
    #[serde(from = "Inner")]
    struct InnerChecked { text: String }
    struct Field { #[serde(deserialize_with = "check")] text: String }
    struct Newtype(#[serde(deserialize_with = "check")] String);
    enum Variant { Only(Converted, u8) }
    #[serde(remote = "Self")]
    struct Remote(String);
    struct Id(u64);
    struct Point { x: f32, kind: Kind }
    enum Kind { Named { name: String }, Other }
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(transparent)]
struct Visited(String);

impl From<String> for Converted {
    fn from(text: String) -> Self {
        Self(checked(text))
    }
}

impl From<Converted> for String {
    fn from(it: Converted) -> Self {
        it.0
    }
}

impl From<Inner> for InnerChecked {
    fn from(inner: Inner) -> Self {
        Self { text: checked(inner.text) }
    }
}

fn check<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    String::deserialize(deserializer).map(checked)
}

impl<'de> Deserialize<'de> for Remote {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Remote::deserialize(deserializer).map(|it| Self(checked(it.0)))
    }
}

impl Serialize for Remote {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Remote::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Visited {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Self(String::new()))
    }
}

impl Visitor<'_> for Visited {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("text")
    }

    fn visit_str<E>(self, text: &str) -> Result<Self, E> {
        Ok(Self(checked(text.into())))
    }
}

/// A tuple whose visitor is written by hand, and reads until it is told of the end.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(transparent)]
struct Words([String; 2]);

impl<'de> Deserialize<'de> for Words {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, Self(Default::default()))
    }
}

impl<'de> Visitor<'de> for Words {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("two words")
    }

    fn visit_seq<A: serde::de::SeqAccess<'de>>(mut self, mut words: A) -> Result<Self, A::Error> {
        while let Some(word) = words.next_element()? {
            self.0 = [self.0[1].clone(), checked(word)];
        }
        Ok(self)
    }
}

#[test]
fn code_that_checks_its_input_sees_only_real_values() {
    let converted = || Converted(real());
    round_trip([(converted(), 1)]);
    round_trip([(Box::new(converted()), 1)]);
    round_trip([[converted(), converted()]]);
    round_trip([((0, converted()), 1)]);
    round_trip([(converted()..converted(), 1)]);
    round_trip([BTreeMap::from([(converted(), 1)])]);
    round_trip([(InnerChecked { text: real() }, 1)]);
    round_trip([(Field { text: real() }, 1)]);
    round_trip([(Newtype(real()), 1)]);
    round_trip([(Variant::Only(converted(), 1), 1)]);
    round_trip([(Remote(real()), 1)]);
    round_trip([(Visited(real()), 1)]);
    round_trip([Box::new(Words([real(), real()]))]);
    assert_eq!(*MADE_UP.lock().unwrap(), [""; 0]);
}

#[test]
fn what_follows_a_standard_or_derived_type_is_still_told_apart() {
    type After<N> =
        (Id, Box<Point>, Option<Converted>, Vec<Visited>, Duration, Range<u8>, Box<str>, N);
    assert!(refusal::<After<u64>, After<i64>>([]).contains("`u64` at .7, where `i64` is expected"));
}
