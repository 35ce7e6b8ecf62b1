//! Reads a configuration file into text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{ConfigError, ConfigErrorKind};

pub(super) const MAX_FILE_BYTES: usize = 1 << 20;

pub(super) fn read(path: &Path) -> Result<String, ConfigError> {
    // Bounded by what is read, not by the metadata, which says nothing about a pipe.
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::new(ConfigErrorKind::Io(error.kind()), error.to_string()))?;
    decode(&bytes)
}

/// UTF-8 or UTF-16 to text without a byte-order mark, whose lines end in `\n`.
pub(super) fn decode(bytes: &[u8]) -> Result<String, ConfigError> {
    if bytes.len() > MAX_FILE_BYTES {
        let message = "the configuration is over the limit of 1 MiB";
        return Err(ConfigError::new(ConfigErrorKind::TooLarge, message));
    }
    // TOML begins with ASCII and has no NUL, so a zero byte gives unmarked UTF-16 away.
    let (text, whole) = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => (String::new(), false),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            (valid.to_owned(), valid.len() == bytes.len())
        }
    };
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    if whole {
        return Ok(text);
    }
    let message = "this is neither UTF-8 nor UTF-16 text; save the file as UTF-8";
    Err(ConfigError::new(ConfigErrorKind::Encoding, message).on_line(line_at(&text, text.len())))
}

/// The text up to the first fault, and whether that is all of it.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, bool) {
    let units = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]]));
    let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
    let whole = text.encode_utf16().count() * 2 == bytes.len();
    (text, whole)
}

/// The line, counted from 1, that holds the byte at `offset`.
pub(super) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&b| b == b'\n').count()
}
