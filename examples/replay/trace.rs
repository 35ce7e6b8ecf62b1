//! Reads a trace: text with one key a line, and perhaps a size after it.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, BufRead, Read};

const UTF8_BOM: &[u8] = b"\xEF\xBB\xBF";

/// Magic numbers of compressed files, each with the command that unpacks it.
const COMPRESSED: [(&[u8], &str); 9] = [
    (b"\xFD7zXZ\0", "xz -dc"),
    (b"\x1F\x8B", "gzip -dc"),
    (b"\x28\xB5\x2F\xFD", "zstd -dc"),
    (b"PK\x03\x04", "unzip -p"),
    (b"BZh", "bzip2 -dc"),
    (b"\x04\x22\x4D\x18", "lz4 -dc"),
    (b"\x5D\0\0", "xz -dc"),
    (b"LZIP\x01", "lzip -dc"),
    (b"7z\xBC\xAF\x27\x1C", "7z x -so"),
];

/// The command that unpacks a file that starts with `head`, if it is compressed.
fn unpacker(head: &[u8]) -> Option<&'static str> {
    let (magic, command) = COMPRESSED.iter().find(|(magic, _)| head.starts_with(magic))?;
    // A key may begin with bzip2's three letters, but not go on as its first block, or its end, does.
    let is_block = matches!(head.get(4..), Some(b"1AY&SY" | b"\x17rE8P\x90"));
    (*magic != b"BZh" || is_block).then_some(command)
}

/// A request log whose keys are numbered, so that no text is hashed while a cache is timed.
#[derive(Debug, PartialEq)]
pub struct Trace {
    /// The key of each request, in order.
    pub requests: Vec<u64>,
    /// How many different keys there are.
    pub distinct: usize,
}

/// Takes the key out of a line, whose number it is given.
type Split<'a> = &'a mut dyn for<'l> FnMut(&'l [u8], usize) -> Result<&'l [u8], TraceError>;

/// Why a trace could not be read.
#[derive(Debug)]
pub enum TraceError {
    /// The reader failed.
    Io(io::Error),
    /// No line holds a key.
    Empty,
    /// The input is an archive, which the given command unpacks.
    Compressed(&'static str),
    /// The input holds a NUL byte, on the given line.
    NotText(usize),
    /// The input looks like UTF-16 without a byte-order mark, or like UTF-32.
    Wide,
    /// The input starts as UTF-16 and breaks off on the given line.
    BadUtf16(usize),
    /// The given line, which has this text, does not end with a size.
    BadSize(usize, String),
}

impl fmt::Display for TraceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => error.fmt(f),
            Self::Empty => f.write_str("the trace is empty; it needs one key a line"),
            Self::Compressed(command) => {
                write!(f, "this is compressed; pipe `{command}` into `replay -`")
            }
            Self::NotText(line) => write!(
                f,
                "line {line} has a NUL byte; a trace is text, so unpack or convert a binary file first"
            ),
            Self::Wide => f.write_str(
                "its NUL bytes look like UTF-32, or UTF-16 without its byte-order mark; save it as UTF-8",
            ),
            Self::BadUtf16(line) => write!(f, "line {line} is not valid UTF-16"),
            Self::BadSize(line, text) => write!(
                f,
                "line {line} is {text:?}; with --max-weight each line is a key, a space or a tab, and a \
                 size in plain digits that fits 64 bits"
            ),
        }
    }
}

impl std::error::Error for TraceError {}

impl From<io::Error> for TraceError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Trace {
    /// Reads one key a line, ignoring blank lines and the spaces around a key.
    ///
    /// Keys are compared as bytes, so any encoding that extends ASCII will do. UTF-16 is
    /// recognised by its byte-order mark.
    pub fn read(input: impl BufRead) -> Result<Self, TraceError> {
        Self::decode(input, &mut |line, _| Ok(line))
    }

    /// [`read`](Self::read) for `key size` lines, which also returns the size of each request.
    pub fn read_sized(input: impl BufRead) -> Result<(Self, Vec<u64>), TraceError> {
        let mut sizes = Vec::new();
        let trace = Self::decode(input, &mut |line, number| {
            let split = || {
                let (key, size) = line.split_at(line.iter().rposition(u8::is_ascii_whitespace)?);
                Some((key.trim_ascii(), std::str::from_utf8(&size[1..]).ok()?.parse::<u64>().ok()?))
            };
            let text = || String::from_utf8_lossy(line).chars().take(60).collect();
            let (key, size) = split().ok_or_else(|| TraceError::BadSize(number, text()))?;
            sizes.push(size);
            Ok(key)
        })?;
        Ok((trace, sizes))
    }

    fn decode(mut input: impl BufRead, split: Split<'_>) -> Result<Self, TraceError> {
        let mut head = Vec::new();
        input.by_ref().take(10).read_to_end(&mut head)?;
        if let Some(command) = unpacker(&head) {
            return Err(TraceError::Compressed(command));
        }
        let input = head.chain(input);
        match head[..] {
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(TraceError::Wide),
            [b' '..=b'~', 0, 1..=b'~', 0, ..] | [0, b' '..=b'~', 0, 1..=b'~', ..] => {
                Err(TraceError::Wide)
            }
            [0xFF, 0xFE, ..] => Self::from_lines(&utf16(input, u16::from_le_bytes)?[..], split),
            [0xFE, 0xFF, ..] => Self::from_lines(&utf16(input, u16::from_be_bytes)?[..], split),
            _ => Self::from_lines(input, split),
        }
    }

    fn from_lines(mut input: impl BufRead, split: Split<'_>) -> Result<Self, TraceError> {
        let mut numbers = HashMap::<Box<[u8]>, u64, gentab::DefaultState>::default();
        let mut requests = Vec::new();
        let mut end_line = |line: &mut Vec<u8>, number| {
            // Logs that were joined with `cat` have a byte-order mark at each seam.
            let key = line.strip_prefix(UTF8_BOM).unwrap_or(line).trim_ascii();
            if !key.is_empty() {
                let key = split(key, number)?;
                let next = numbers.len() as u64;
                requests.push(numbers.get(key).copied().unwrap_or_else(|| {
                    numbers.insert(key.into(), next);
                    next
                }));
            }
            line.clear();
            Ok::<_, TraceError>(())
        };
        let (mut line, mut number, mut last) = (Vec::new(), 1, 0);
        for byte in input.by_ref().bytes() {
            let byte = byte?;
            match byte {
                0 => return Err(TraceError::NotText(number)),
                b'\n' if last == b'\r' => {}
                b'\n' | b'\r' => {
                    end_line(&mut line, number)?;
                    number += 1;
                }
                _ => line.push(byte),
            }
            last = byte;
        }
        end_line(&mut line, number)?;
        match numbers.len() {
            0 => Err(TraceError::Empty),
            distinct => Ok(Self { requests, distinct }),
        }
    }
}

/// Decodes UTF-16 whose byte order is `unit`'s into UTF-8.
fn utf16(mut input: impl Read, unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, TraceError> {
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes)?;
    let broken = |text: &str| TraceError::BadUtf16(text.matches('\n').count() + 1);
    let mut text = String::new();
    for decoded in char::decode_utf16(bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]))) {
        text.push(decoded.map_err(|_| broken(&text))?);
    }
    if bytes.len() % 2 == 1 {
        return Err(broken(&text));
    }
    Ok(text.into_bytes())
}
