//! Which types survive a snapshot, and which are told apart.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::{Duration, SystemTime};

use gentab::Table;
use gentab::snapshot::{Part, SnapshotErrorKind};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{bytes_of, contents, failure, refusal, round_trip, table_of};

types! {
    struct User { id: u64, name: String }
    struct Account { id: u64, name: String }
    #[serde(rename = "User")]
    struct MovedUser { id: u64, name: Box<str> }
    #[serde(rename = "User")]
    struct SignedUser { id: i64, name: String }
    #[serde(rename = "User")]
    struct LongerUser { id: u64, name: String, #[serde(default)] age: u8 }
    struct Wrapper<T>(T);
    struct Marker;
    enum Expr<N> { Add(Box<Self>, Box<Self>), Call { args: Vec<Self> }, Nil, Number(N) }
    struct Sparse {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        a: Option<u8>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        b: Vec<u8>,
        c: u8,
    }
    #[serde(untagged)]
    enum Untagged { Number(i64), Address(IpAddr), Text(String), User(User), Nothing }
    #[serde(tag = "type")]
    enum Internal { A { x: u8 }, B }
    #[serde(tag = "t", content = "c")]
    enum Adjacent { A(u8), B { x: String }, C }
    struct Flat { at: IpAddr, #[serde(flatten)] user: User, #[serde(flatten)] rest: BTreeMap<String, Value> }
    struct OtherFlat { #[serde(flatten)] rest: BTreeMap<String, Value> }
    enum Gapped { A, #[serde(skip)] Hidden, B, C }
    struct Lopsided { #[serde(skip_serializing)] secret: u8, shown: u8 }
    #[serde(try_from = "String")]
    struct Email(String);
    struct Contact<N> { email: Email, number: N }
    #[serde(from = "String")]
    struct Brittle(String);
}

impl TryFrom<String> for Email {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.contains('@').then_some(Self(text)).ok_or("no @")
    }
}

impl From<String> for Brittle {
    fn from(text: String) -> Self {
        assert!(text.starts_with('#'));
        Self(text)
    }
}

fn user() -> User {
    let name = "Zoë".to_owned();
    User { id: 7, name }
}

#[test]
fn standard_types_round_trip() {
    round_trip([0, u128::MAX]);
    round_trip([i64::MIN, -1]);
    round_trip([f64::INFINITY, 0.1]);
    round_trip([()]);
    round_trip([Marker]);
    round_trip([('é', true, [1_u8; 32], NonZeroU32::MAX)]);
    round_trip([0, 126, 127, 128, 20_000, 300_000].map(|len| vec![0xFF_u8; len]));
    round_trip([None, Some(None), Some(Some(()))]);
    round_trip([Ok(Duration::MAX), Err(SystemTime::now())]);
    round_trip([(0..100).map(|n| (n, (0..n).collect())).collect::<HashMap<u8, HashSet<u8>>>()]);
}

#[test]
fn derived_types_round_trip() {
    let number = |n| Box::new(Expr::Number(n));
    let args = vec![Expr::Nil, Expr::Add(number(-1), number(2))];
    round_trip([Expr::Call { args }]);
    round_trip([Expr::Number(Some(None::<u8>)), Expr::Number(None)]);
    round_trip(
        [None, Some(0), Some(1)]
            .into_iter()
            .flat_map(|a| [vec![], vec![0], vec![1, 0]].map(|b| Sparse { a, b, c: 1 })),
    );
    let at: IpAddr = "::1".parse().unwrap();
    round_trip([
        Untagged::Number(-4),
        Untagged::Address(at),
        Untagged::Text("four".into()),
        Untagged::User(user()),
        Untagged::Nothing,
    ]);
    round_trip([Internal::A { x: 1 }, Internal::B]);
    round_trip([Adjacent::A(1), Adjacent::B { x: "x".into() }, Adjacent::C]);
    let rest = BTreeMap::from([("more".to_owned(), json!([1, null]))]);
    round_trip([Flat { at, user: user(), rest }]);
    round_trip([json!(null), json!({"a": [1, -2, 0.5, u64::MAX, {"b": null}], "c": ""})]);
    round_trip([Gapped::A, Gapped::B, Gapped::C]);
    round_trip([(Email("a@b".into()), -1_i64)]);
    round_trip([(Brittle("#1".into()), 1_u8)]);
}

#[test]
fn what_would_not_load_is_refused_at_save_time() {
    assert!(failure(Lopsided { secret: 1, shown: 2 }).contains("missing field `secret`"));
    assert!(failure(Gapped::Hidden).contains("cannot be serialized"));
    assert!(failure(Email("nobody".into())).contains("no @"));
    assert!(failure(Some(Value::Null)).contains("would load as `None`"));
    assert!(
        failure((0..600).fold(json!(1), |inner, _| Value::Array(vec![inner]))).contains("depth")
    );
}

#[test]
fn other_types_are_refused_even_if_there_is_no_entry() {
    assert_eq!(
        refusal::<u64, i64>([]),
        "the snapshot has another value type: it holds `u64`, where `i64` is expected"
    );
    refusal::<u32, u64>([]);
    refusal::<u64, f64>([]);
    refusal::<u64, Option<u64>>([]);
    refusal::<u64, Wrapper<u64>>([]);
    refusal::<String, Vec<u8>>([]);
    refusal::<Vec<u8>, String>([]);
    refusal::<[u8; 4], [u8; 5]>([]);
    refusal::<(u8, String, u64), (u8, String, i64)>([]);
    refusal::<HashMap<String, Vec<u8>>, HashMap<String, Vec<i8>>>([]);
    refusal::<User, Account>([]);
    refusal::<User, LongerUser>([]);
    refusal::<User, Value>([]);
    refusal::<Flat, OtherFlat>([]);
    refusal::<Wrapper<Wrapper<u8>>, Wrapper<Wrapper<i8>>>([]);
    assert!(refusal::<User, SignedUser>([]).contains("`u64` at .id"));
    assert!(refusal::<Expr<u64>, Expr<i64>>([]).contains("at .Number.0"));
    assert!(refusal::<Contact<u64>, Contact<i64>>([]).contains("at .number"));

    let error = Table::<i64, u64>::new().load_from(&bytes_of([(1_u64, 1_u64)])[..]).unwrap_err();
    assert!(matches!(error.kind(), SnapshotErrorKind::WrongType { part: Part::Key, .. }));
}

#[test]
fn where_a_type_is_opaque_each_entry_must_fit() {
    refusal::<Value, Untagged>([json!(1), json!([true])]);
    refusal::<(Email, i64), (Email, u64)>([(Email("a@b".into()), -1)]);
}

#[test]
fn a_type_is_known_by_its_serde_form_alone() {
    let table = Table::<usize, MovedUser>::new();
    table.load_from(&bytes_of([(1_u64, user())])[..]).unwrap();
    assert_eq!(table.get(&1), Some(MovedUser { id: 7, name: "Zoë".into() }));
}

#[test]
fn a_table_is_a_map_to_plain_serde() {
    let table = table_of((0..5000_u32).map(|key| (key, key.to_string())));
    let bytes = postcard::to_stdvec(&table).unwrap();
    assert_eq!(postcard::from_bytes::<BTreeMap<u32, String>>(&bytes).unwrap(), contents(&table));
    assert_eq!(contents(&postcard::from_bytes(&bytes).unwrap()), contents(&table));
    assert!(postcard::from_bytes::<Table<u32, String>>(&bytes[..100]).is_err());
}
