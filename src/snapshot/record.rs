//! The inner layer of the format: the header, the records and the end marker.

use std::io::{Read, Write};
use std::time::SystemTime;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{Decoder, Encoder, Encoding, Savable};
use super::frame::{END, ENTRIES, FrameReader, FrameWriter, HEADER, MAX_FRAME_BYTES};
use super::guard::on_deep_stack;
use super::probe::{Samples, Subject};
use super::shape::{Fact, Shape};
use super::{LoadOptions, Part, SnapshotError, SnapshotErrorKind};

/// A frame of entries has at most this many bytes, unless it holds one larger record alone.
const FRAME_TARGET: usize = 64 << 10;

const RECENT: u8 = 1;
const KEY_DESCRIBED: u8 = 1 << 1;
const VALUE_DESCRIBED: u8 = 1 << 2;
const OWN_LIFETIME: u8 = 1 << 3;
const DEADLINE: u8 = 1 << 4;
const IDLE: u8 = 1 << 5;
const KNOWN_FLAGS: u8 = (1 << 6) - 1;

/// When an entry ends, in nanoseconds after the moment in the header. With neither part, never.
#[derive(Clone, Copy, Default)]
pub(super) struct Deadlines {
    pub(super) deadline: Option<u64>,
    /// The time to idle, and the deadline that the last access set.
    pub(super) idle: Option<(u64, u64)>,
}

impl Deadlines {
    /// What is left once `elapsed` has passed.
    #[inline]
    pub(super) fn less(self, elapsed: u64) -> Self {
        Self {
            deadline: self.deadline.map(|deadline| deadline.saturating_sub(elapsed)),
            idle: self.idle.map(|(idle, deadline)| (idle, deadline.saturating_sub(elapsed))),
        }
    }

    /// Whichever comes first.
    #[inline]
    pub(super) fn earliest(self) -> Option<u64> {
        self.deadline.into_iter().chain(self.idle.map(|(_, deadline)| deadline)).min()
    }
}

/// What a record says beside its key and value.
#[derive(Clone, Copy)]
pub(super) struct Marks {
    pub(super) recent: bool,
    /// `None` leaves the lifetime to the cache that loads the entry.
    pub(super) lifetime: Option<Deadlines>,
}

/// The wall clock, the only one that runs on across a restart.
pub(super) fn unix_nanos() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_nanos().try_into().unwrap_or(u64::MAX))
}

/// The shapes of a key and a value type.
pub(super) struct Types {
    key: Shape,
    value: Shape,
}

impl Types {
    pub(super) fn of<K: DeserializeOwned, V: DeserializeOwned>() -> Self {
        let none = Samples::new();
        Self {
            key: Shape::new(Subject::of::<K>(), &none),
            value: Shape::new(Subject::of::<V>(), &none),
        }
    }

    pub(super) fn with_samples(&self, samples: &Samples) -> Self {
        Self { key: self.key.with_samples(samples), value: self.value.with_samples(samples) }
    }

    pub(super) fn are_complete(&self) -> bool {
        self.key.complete && self.value.complete
    }

    /// Runs a save or a load of these types, on a stack that suits them.
    pub(super) fn run<'a, R>(&self, f: Box<dyn FnOnce() -> R + 'a>) -> R {
        if self.are_complete() { f() } else { on_deep_stack(f) }
    }
}

/// Reads the keys and values of one file.
pub(super) struct Decoders {
    key: Decoder,
    value: Decoder,
}

impl Decoders {
    #[inline]
    pub(super) fn decode<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        record: &Record<'_>,
    ) -> Result<(K, V), SnapshotError> {
        let encoding = |flag| match record.flags & flag {
            0 => Encoding::Postcard,
            _ => Encoding::MessagePack,
        };
        Ok((
            self.key.decode(encoding(KEY_DESCRIBED), record.key)?,
            self.value.decode(encoding(VALUE_DESCRIBED), record.value)?,
        ))
    }
}

/// Appends numbers, strings and sequences of them, with which postcard has no way to fail.
#[inline]
fn append(plain: &impl Serialize, output: &mut Vec<u8>) {
    postcard::to_io(plain, output).expect("plain data always encodes");
}

pub(super) struct RecordWriter<'a> {
    frames: FrameWriter<&'a mut dyn Write>,
    key: Encoder<'a>,
    value: Encoder<'a>,
    /// Records that are yet to be written.
    pending: Vec<u8>,
    /// Where in `pending` each closed frame ends.
    ends: Vec<usize>,
    count: usize,
}

impl<'a> RecordWriter<'a> {
    pub(super) fn new(
        output: &'a mut dyn Write,
        types: &'a Types,
        saved_at: u64,
    ) -> Result<Self, SnapshotError> {
        let mut header = Vec::new();
        append(&(saved_at, &types.key.facts, &types.value.facts), &mut header);
        let mut frames = FrameWriter::new(output)?;
        frames.frame(HEADER, &header)?;
        let (key, value) =
            (Encoder::new(Part::Key, &types.key), Encoder::new(Part::Value, &types.value));
        Ok(Self { frames, key, value, pending: Vec::new(), ends: Vec::new(), count: 0 })
    }

    /// Adds a record and returns its size, or adds nothing. It does no I/O, so it can run inside a call of
    /// the table.
    pub(super) fn push(
        &mut self,
        key: &dyn Savable,
        value: &dyn Savable,
        marks: Marks,
    ) -> Result<usize, SnapshotError> {
        let start = self.pending.len();
        self.append(key, value, marks).inspect_err(|_| self.pending.truncate(start))?;
        let open = self.ends.last().copied().unwrap_or(0);
        if self.pending.len() - open > FRAME_TARGET && start > open {
            self.ends.push(start);
        }
        self.count += 1;
        Ok(self.pending.len() - start)
    }

    #[inline]
    fn append(
        &mut self,
        key: &dyn Savable,
        value: &dyn Savable,
        marks: Marks,
    ) -> Result<(), SnapshotError> {
        let output = &mut self.pending;
        let start = output.len();
        output.push(0);
        let mut flags = if marks.recent { RECENT } else { 0 };
        if let Some(lifetime) = marks.lifetime {
            flags |= OWN_LIFETIME;
            if let Some(deadline) = lifetime.deadline {
                flags |= DEADLINE;
                append(&deadline, output);
            }
            if let Some(idle) = lifetime.idle {
                flags |= IDLE;
                append(&idle, output);
            }
        }
        if append_sized(&self.key, key, output)? == Encoding::MessagePack {
            flags |= KEY_DESCRIBED;
        }
        if append_sized(&self.value, value, output)? == Encoding::MessagePack {
            flags |= VALUE_DESCRIBED;
        }
        output[start] = flags;
        match output.len() - start {
            ..=MAX_FRAME_BYTES => Ok(()),
            bytes => Err(SnapshotError::new(SnapshotErrorKind::EntryTooLarge(bytes))),
        }
    }

    /// Writes the frames that are closed.
    pub(super) fn drain(&mut self) -> Result<(), SnapshotError> {
        let mut start = 0;
        for end in self.ends.drain(..) {
            self.frames.frame(ENTRIES, &self.pending[start..end])?;
            start = end;
        }
        self.pending.drain(..start);
        Ok(())
    }

    /// Writes the rest and the end marker, and returns the number of records.
    pub(super) fn finish(mut self) -> Result<usize, SnapshotError> {
        self.drain()?;
        if !self.pending.is_empty() {
            self.frames.frame(ENTRIES, &self.pending)?;
        }
        self.frames.frame(END, &(self.count as u64).to_le_bytes())?;
        self.frames.flush()?;
        Ok(self.count)
    }
}

/// Appends `value` behind its length.
#[inline]
fn append_sized(
    encoder: &Encoder<'_>,
    value: &dyn Savable,
    output: &mut Vec<u8>,
) -> Result<Encoding, SnapshotError> {
    // Most lengths take one byte, so the value is encoded in place and moved only if it is longer.
    let start = output.len();
    output.push(0);
    let encoding = encoder.encode(value, output)?;
    match output.len() - start - 1 {
        length @ ..0x80 => output[start] = length as u8,
        length => {
            let mut prefix = [0; 10];
            let prefix = postcard::to_slice(&length, &mut prefix).expect("a varint has ten bytes");
            output.splice(start..=start, prefix.iter().copied());
        }
    }
    Ok(encoding)
}

/// An entry whose key and value are still encoded.
pub(super) struct Record<'a> {
    pub(super) marks: Marks,
    flags: u8,
    key: &'a [u8],
    value: &'a [u8],
}

impl<'a> Record<'a> {
    #[inline]
    fn take(input: &mut &'a [u8]) -> Option<Self> {
        #[inline]
        fn field<'a, T: serde::Deserialize<'a>>(input: &mut &'a [u8]) -> Option<T> {
            let (value, rest) = postcard::take_from_bytes(input).ok()?;
            *input = rest;
            Some(value)
        }
        let flags: u8 = field(input)?;
        let own_lifetime = flags & OWN_LIFETIME != 0;
        if flags & !KNOWN_FLAGS != 0 || (flags & (DEADLINE | IDLE) != 0 && !own_lifetime) {
            return None;
        }
        let mut lifetime = Deadlines::default();
        if flags & DEADLINE != 0 {
            lifetime.deadline = Some(field(input)?);
        }
        if flags & IDLE != 0 {
            lifetime.idle = Some(field(input)?);
        }
        let marks =
            Marks { recent: flags & RECENT != 0, lifetime: own_lifetime.then_some(lifetime) };
        Some(Self { marks, flags, key: field(input)?, value: field(input)? })
    }
}

pub(super) struct RecordReader<R> {
    frames: FrameReader<R>,
    /// The moment that deadlines count from, as [`unix_nanos`].
    pub(super) saved_at: u64,
}

impl<R: Read> RecordReader<R> {
    /// Reads the header, and refuses a snapshot of other types.
    pub(super) fn new(
        input: R,
        types: &Types,
        options: LoadOptions,
    ) -> Result<(Self, Decoders), SnapshotError> {
        let mut frames = FrameReader::new(input)?;
        let frame = frames.frame()?;
        let header = postcard::take_from_bytes::<(u64, Vec<Fact>, Vec<Fact>)>(frame.payload);
        let (Ok(((saved_at, key, value), [])), HEADER) = (header, frame.kind) else {
            return Err(SnapshotError::corrupted(frame.offset, "the header is malformed"));
        };
        let key = Decoder::new(Part::Key, &types.key, key, options)?;
        let value = Decoder::new(Part::Value, &types.value, value, options)?;
        Ok((Self { frames, saved_at }, Decoders { key, value }))
    }

    /// Visits every record, up to and including the check of the end marker.
    #[inline]
    pub(super) fn for_each(
        mut self,
        mut visit: impl FnMut(Record<'_>) -> Result<(), SnapshotError>,
    ) -> Result<(), SnapshotError> {
        let mut count = 0_u64;
        loop {
            let mut frame = self.frames.frame()?;
            let corrupted = |reason| SnapshotError::corrupted(frame.offset, reason);
            match frame.kind {
                ENTRIES => {}
                END if frame.payload == count.to_le_bytes() => return Ok(()),
                END => return Err(corrupted("the end marker counts other entries")),
                _ => return Err(corrupted("a frame is of an unknown kind")),
            }
            while !frame.payload.is_empty() {
                let record = Record::take(&mut frame.payload);
                visit(record.ok_or_else(|| corrupted("a record is malformed"))?)?;
                count += 1;
            }
        }
    }
}
