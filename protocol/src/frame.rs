//! Length-prefixed, size-capped bincode frames.

use std::io::{ErrorKind, Read, Write};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

const MOST_BYTES: usize = 256 << 20;
/// Each side's first frame. Its encoding never changes.
pub const VERSION: &str = concat!("ljcoord ", env!("CARGO_PKG_VERSION"));

/// Appends a value's encoding to `bytes`, and returns its length.
pub(crate) fn encode(value: &impl Serialize, bytes: &mut Vec<u8>) -> Result<usize> {
    Ok(bincode::serde::encode_into_std_write(value, bytes, bincode::config::standard())?)
}

/// The value whose encoding is just `bytes`.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let (value, used) = bincode::serde::borrow_decode_from_slice(bytes, bincode::config::standard())?;
    ensure!(used == bytes.len(), "a message has {} stray bytes", bytes.len() - used);
    Ok(value)
}

pub fn write(mut stream: impl Write, message: &impl Serialize) -> Result<()> {
    let mut frame = vec![0; 4];
    let len = encode(message, &mut frame)?;
    ensure!(len <= MOST_BYTES, "a message of {len} bytes is over the limit of {MOST_BYTES}");
    frame[..4].copy_from_slice(&(len as u32).to_le_bytes());
    Ok(stream.write_all(&frame)?)
}

/// The next message, or `None` if the other side has closed the stream.
pub fn read<T: DeserializeOwned>(mut stream: impl Read) -> Result<Option<T>> {
    let mut header = [0; 4];
    match stream.read_exact(&mut header[..1]) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    }
    stream.read_exact(&mut header[1..])?;
    let len = u32::from_le_bytes(header) as usize;
    ensure!(len <= MOST_BYTES, "a frame of {len} bytes is over the limit of {MOST_BYTES}");
    let mut body = vec![0; len];
    stream.read_exact(&mut body)?;
    decode(&body).map(Some)
}

pub fn greet(stream: impl Write) -> Result<()> {
    write(stream, &VERSION)
}

pub fn expect_greeting(stream: impl Read) -> Result<()> {
    let theirs: String = read(stream)?.unwrap_or_default();
    ensure!(theirs == VERSION, "expected a greeting from {VERSION}, but got {theirs:?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn frames_arrive_whole_or_as_an_error(message: (Vec<u64>, bool), cut: prop::sample::Index) {
            let mut bytes = Vec::new();
            write(&mut bytes, &message).unwrap();
            prop_assert!(read::<(Vec<u64>, bool)>(&bytes[..1 + cut.index(bytes.len() - 1)]).is_err());
            let mut twice = &bytes.repeat(2)[..];
            for expected in [Some(&message), Some(&message), None] {
                let got = read(&mut twice).unwrap();
                prop_assert_eq!(got.as_ref(), expected);
            }
        }
    }

    #[test]
    fn oversized_frames_and_other_versions_are_refused() {
        assert!(read::<u8>(&[0xff; 8][..]).unwrap_err().to_string().contains("limit"));
        let mut bytes = Vec::new();
        write(&mut bytes, &"ljcoord 0.0.0").unwrap();
        assert!(expect_greeting(&bytes[..]).is_err());
    }
}
