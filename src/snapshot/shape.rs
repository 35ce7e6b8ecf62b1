//! Describes a type by what its `Deserialize` asks for, which is the same in every build.
//!
//! A [`Shape`] lists facts: "at this position the type asks for a `u64`". Each comes from one
//! [probe](super::probe). Two shapes agree unless they differ at a position that both list, so how far this
//! module explores is no part of the format.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, VecDeque};

use super::probe::{ANY, MAX_DEPTH, Samples, Subject};

const MAX_TEXT_BYTES: usize = 32 << 10;

/// The child of a field or variant that is there if its name is an alias of the one before.
const ALIAS: u32 = u32::MAX;

/// A position, as the child taken at each level, and the label of what stands there.
pub(super) type Fact = (Vec<u32>, String);

pub(super) struct Shape {
    /// Parents come before their children.
    pub(super) facts: Vec<Fact>,
    /// Whether the facts pin down every part of the type.
    pub(super) complete: bool,
    /// The positions of the tags of adjacently tagged enums, whose labels ignore `#[serde(rename)]`.
    tags: Vec<Vec<u32>>,
    subject: Subject,
}

/// How a type relates to a saved one that it can load.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub(super) enum Fit {
    Same,
    /// The file describes a part that the type does not show.
    Unchecked,
    /// The type has gained fields or variants.
    Grown,
}

impl Shape {
    pub(super) fn new(subject: Subject, samples: &Samples) -> Self {
        let mut shape = Self { facts: Vec::new(), complete: true, tags: Vec::new(), subject };
        let (mut text_bytes, mut before) = (0, None);
        // Each item: a position, and the named types that enclose it.
        let mut queue = VecDeque::from([(Vec::new(), Vec::new())]);
        while let Some((path, mut enclosing)) = queue.pop_front() {
            let within_limits = path.len() <= MAX_DEPTH && text_bytes < MAX_TEXT_BYTES;
            let Some(request) = within_limits.then(|| subject.probe(&path, samples)).flatten()
            else {
                shape.complete = false;
                continue;
            };
            // Twice may be `Wrapper<Wrapper<u8>>`; a third time is taken for recursion.
            let recursive = enclosing.iter().filter(|&e| *e == request.label).count() == 2;
            shape.complete &= !(recursive || request.open);
            if request.named {
                enclosing.push(request.label.clone());
            }
            shape.tags.extend(request.tagged.then(|| child(&path, 0)));
            let children = (0..request.children as u32).filter(|_| !recursive);
            queue.extend(children.map(|index| (child(&path, index), enclosing.clone())));
            text_bytes += path.len() + request.label.len();
            shape.facts.push((path.clone(), request.label));
            let member = request.meaning.zip(path.split_last().map(|(_, parent)| parent.to_vec()));
            if member.is_some() && member == before {
                shape.facts.push((child(&path, ALIAS), "alias".into()));
            }
            before = member;
        }
        shape
    }

    pub(super) fn with_samples(&self, samples: &Samples) -> Self {
        Self::new(self.subject, samples)
    }

    /// Whether the type as a whole decides what it is only once it sees the data.
    #[inline]
    pub(super) fn is_opaque(&self) -> bool {
        !self.complete && self.facts.first().is_some_and(|(_, label)| label == ANY)
    }

    /// How this type fits a saved one, or their outermost difference in words.
    pub(super) fn fit(&self, saved: &Node, allow_additions: bool) -> Result<Fit, String> {
        let root = Node::from_facts(self.facts.clone());
        let mut fit = Fit::Same;
        let mut queue = VecDeque::from([(root.as_ref(), saved, Vec::new(), String::new())]);
        while let Some((ours, theirs, path, place)) = queue.pop_front() {
            let Some(ours) = ours else {
                fit = fit.max(Fit::Unchecked);
                continue;
            };
            let same_kind = ours.title == theirs.title
                || self.tags.contains(&path) && theirs.title.starts_with("enum ");
            // A hint ignores `#[serde(rename)]` too. So if there is anything that the entries must have,
            // they decide.
            let renamed =
                || allow_additions || ours.title == ANY || self.subject.needs_a_field(&path);
            let same_hint =
                ours.hint.as_ref().zip(theirs.hint.as_ref()).is_none_or(|(a, b)| a == b);
            let same = same_kind && ours.parts == theirs.parts && (same_hint || renamed());
            let grown = same_kind && ours.has_grown_from(theirs);
            if !(same || grown && allow_additions) {
                let at = if place.is_empty() { "" } else { " at " };
                let advice =
                    if grown { "; `LoadOptions::allow_additions` accepts this" } else { "" };
                return Err(format!(
                    "it holds `{}`{at}{place}, where `{}` is expected{advice}",
                    theirs.label, ours.label
                ));
            }
            fit = fit.max(if same { Fit::Same } else { Fit::Grown });
            for (&index, node) in &theirs.children {
                let name = theirs.names().get(index as usize).filter(|_| !same);
                let moved = name.and_then(|name| ours.names().iter().position(|it| it == name));
                let index = moved.map_or(index, |index| index as u32);
                let place = place.clone() + &ours.step(index);
                queue.push_back((ours.children.get(&index), node, child(&path, index), place));
            }
        }
        Ok(fit)
    }
}

fn child(path: &[u32], index: u32) -> Vec<u32> {
    [path, &[index]].concat()
}

/// What follows the title in a label.
#[derive(PartialEq)]
pub(super) enum Parts {
    None,
    Numbered(usize),
    /// Aliases included.
    Named(Vec<String>),
}

/// The facts as a tree, with their labels taken apart.
pub(super) struct Node {
    pub(super) label: String,
    /// Such as `u64`, `tuple` or `struct User`.
    pub(super) title: String,
    pub(super) parts: Parts,
    hint: Option<String>,
    pub(super) is_alias: bool,
    pub(super) children: BTreeMap<u32, Node>,
    /// What [`resolve`](super::resolve) has learnt of the names so far.
    pub(super) meanings: RefCell<Vec<Option<u64>>>,
    pub(super) distinct: OnceCell<Vec<usize>>,
}

impl Node {
    fn new(label: String) -> Self {
        let inside = |open, close| label.strip_suffix(close)?.split_once(open);
        let numbered = inside("(", ")").and_then(|(title, len)| Some((title, len.parse().ok()?)));
        let (title, parts, hint) = if let Some((title, names)) = inside(" {", "}") {
            let names = names.split(", ").filter(|_| !names.is_empty()).map(String::from);
            (title, Parts::Named(names.collect()), None)
        } else if let Some((title, len)) = numbered {
            (title, Parts::Numbered(len), None)
        } else if let Some((title @ ("map" | ANY), hint)) = label.split_once(" as ") {
            (title, Parts::None, Some(hint.to_owned()))
        } else {
            (&*label, Parts::None, None)
        };
        let (title, (children, meanings, distinct)) = (title.to_owned(), Default::default());
        Self { label, title, parts, hint, is_alias: false, children, meanings, distinct }
    }

    /// `None` if they say nothing of the root.
    pub(super) fn from_facts(mut facts: Vec<Fact>) -> Option<Self> {
        facts.sort_by_key(|(path, _)| path.len());
        let mut facts = facts.into_iter().take_while(|(path, _)| path.len() <= MAX_DEPTH + 1);
        let mut root = Self::new(facts.next().filter(|(path, _)| path.is_empty())?.1);
        for (path, label) in facts {
            let Some((last, above)) = path.split_last() else { continue };
            let parent =
                above.iter().try_fold(&mut root, |node, index| node.children.get_mut(index));
            match (parent, *last) {
                (Some(parent), ALIAS) => parent.is_alias = true,
                (Some(parent), index) => _ = parent.children.insert(index, Self::new(label)),
                (None, _) => {}
            }
        }
        Some(root)
    }

    pub(super) fn names(&self) -> &[String] {
        match &self.parts {
            Parts::Named(names) => names,
            _ => &[],
        }
    }

    /// Whether it has every part of `old`, and more or in another order.
    fn has_grown_from(&self, old: &Self) -> bool {
        match (&self.parts, &old.parts) {
            (Parts::Named(new), Parts::Named(old)) => {
                new != old && old.iter().all(|it| new.contains(it))
            }
            // A newtype is stored as its content, and a plain tuple has no defaults.
            (Parts::Numbered(new), Parts::Numbered(old @ 2..)) => {
                new > old && self.title != "tuple"
            }
            _ => false,
        }
    }

    /// What a child adds to a position in words.
    fn step(&self, index: u32) -> String {
        match (&*self.title, self.names().get(index as usize)) {
            (_, Some(name)) => format!(".{name}"),
            ("option", _) => "?".into(),
            ("sequence", _) => "[]".into(),
            ("map", _) => if index == 0 { "[key]" } else { "[value]" }.into(),
            _ => format!(".{index}"),
        }
    }
}
