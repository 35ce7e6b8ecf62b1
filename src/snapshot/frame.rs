//! The outer layer of the format: a preamble, then frames under one running checksum.

use std::io::{self, Read, Write};

use crc32fast::Hasher;

use super::{SnapshotError, SnapshotErrorKind};

const MAGIC: [u8; 8] = *b"\x89GENTAB\n";
pub(super) const VERSION: u32 = 1;
pub(super) const MAX_FRAME_BYTES: usize = 1 << 30;

/// The most that a reader allocates ahead of the bytes it has really received.
const READ_STEP: usize = 1 << 17;

pub(super) const HEADER: u8 = b'H';
pub(super) const ENTRIES: u8 = b'E';
pub(super) const END: u8 = b'Z';

pub(super) struct FrameWriter<W> {
    output: W,
    checksum: Hasher,
}

impl<W: Write> FrameWriter<W> {
    pub(super) fn new(output: W) -> io::Result<Self> {
        let checksum = Hasher::new();
        let mut writer = Self { output, checksum };
        writer.put(&MAGIC)?;
        writer.put(&VERSION.to_le_bytes())?;
        Ok(writer)
    }

    /// The payload has at most [`MAX_FRAME_BYTES`].
    pub(super) fn frame(&mut self, kind: u8, payload: &[u8]) -> io::Result<()> {
        let [a, b, c, d] = (payload.len() as u32).to_le_bytes();
        for part in [&[kind, a, b, c, d], payload] {
            self.put(part)?;
            // A CRC that took in its own value would forget all that came before.
            let sum = self.checksum.clone().finalize();
            self.output.write_all(&sum.to_le_bytes())?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        self.output.write_all(bytes)
    }
}

/// A frame whose checksums hold.
pub(super) struct Frame<'a> {
    pub(super) kind: u8,
    pub(super) offset: u64,
    pub(super) payload: &'a [u8],
}

/// Reads exactly the bytes of the frames it is asked for, so a snapshot can sit inside a stream.
pub(super) struct FrameReader<R> {
    input: R,
    checksum: Hasher,
    offset: u64,
    payload: Vec<u8>,
}

impl<R: Read> FrameReader<R> {
    pub(super) fn new(mut input: R) -> Result<Self, SnapshotError> {
        let mut magic = Vec::new();
        (&mut input).take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if !MAGIC.starts_with(&magic) {
            return Err(SnapshotError::new(SnapshotErrorKind::NotASnapshot));
        }
        if magic != MAGIC {
            return Err(SnapshotError::new(SnapshotErrorKind::Truncated));
        }
        let mut reader = Self {
            input,
            checksum: Hasher::new(),
            offset: MAGIC.len() as u64,
            payload: Vec::new(),
        };
        let version = reader.array()?;
        reader.checksum.update(&MAGIC);
        reader.checksum.update(&version);
        match u32::from_le_bytes(version) {
            0 => Err(SnapshotError::corrupted(0, "the format version is 0")),
            VERSION => Ok(reader),
            newer => Err(SnapshotError::new(SnapshotErrorKind::NewerVersion(newer))),
        }
    }

    pub(super) fn frame(&mut self) -> Result<Frame<'_>, SnapshotError> {
        let offset = self.offset;
        let head @ [kind, length @ ..] = self.array::<5>()?;
        self.checksum.update(&head);
        self.verify(offset)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_FRAME_BYTES {
            return Err(SnapshotError::corrupted(offset, "a frame is over 1 GiB"));
        }
        let mut filled = 0;
        while filled < length {
            let end = length.min(filled + READ_STEP);
            if self.payload.len() < end {
                self.payload.resize(end, 0);
            }
            fill(&mut self.input, &mut self.payload[filled..end])?;
            filled = end;
        }
        self.offset += length as u64;
        self.checksum.update(&self.payload[..length]);
        self.verify(offset)?;
        Ok(Frame { kind, offset, payload: &self.payload[..length] })
    }

    fn verify(&mut self, offset: u64) -> Result<(), SnapshotError> {
        if u32::from_le_bytes(self.array()?) == self.checksum.clone().finalize() {
            Ok(())
        } else {
            Err(SnapshotError::corrupted(offset, "a checksum does not match"))
        }
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], SnapshotError> {
        let mut bytes = [0; N];
        fill(&mut self.input, &mut bytes)?;
        self.offset += N as u64;
        Ok(bytes)
    }
}

fn fill(input: &mut impl Read, bytes: &mut [u8]) -> Result<(), SnapshotError> {
    input.read_exact(bytes).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => SnapshotError::new(SnapshotErrorKind::Truncated),
        _ => error.into(),
    })
}
