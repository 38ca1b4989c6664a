//! Messages as bincode, in length-prefixed frames.
//!
//! A message of any size is cut into frames of bounded size. A damaged length so never makes the reader
//! allocate much more than has really arrived.
//!
//! ```text
//! | length, and whether more follow | bytes ... | length | bytes ... |      a length has 32 bits
//! ```

use std::io::{ErrorKind, Read, Write};

use anyhow::{Result, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

const MOST_BYTES: usize = 16 << 20;
/// The bit of a frame's length which says that the message goes on in the next frame.
const CONTINUES: u32 = 1 << 31;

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

pub fn write(stream: impl Write, message: &impl Serialize) -> Result<()> {
    write_in_frames_of(MOST_BYTES, stream, message)
}

fn write_in_frames_of(most_bytes: usize, mut stream: impl Write, message: &impl Serialize) -> Result<()> {
    let mut bytes = vec![0; 4];
    encode(message, &mut bytes)?;
    // A frame's length overwrites the four bytes before its body, which have been sent. One call then sends both.
    let mut rest = &mut bytes[..];
    loop {
        let len = most_bytes.min(rest.len() - 4);
        let continues = len < rest.len() - 4;
        rest[..4].copy_from_slice(&(len as u32 | if continues { CONTINUES } else { 0 }).to_le_bytes());
        stream.write_all(&rest[..4 + len])?;
        if !continues {
            return Ok(());
        }
        rest = &mut rest[len..];
    }
}

/// The next message, or `None` if the other side has closed the stream.
pub fn read<T: DeserializeOwned>(mut stream: impl Read) -> Result<Option<T>> {
    let mut header = [0; 4];
    match stream.read_exact(&mut header[..1]) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    }
    stream.read_exact(&mut header[1..])?;
    let mut body = Vec::new();
    loop {
        let word = u32::from_le_bytes(header);
        let len = (word & !CONTINUES) as usize;
        ensure!(len <= MOST_BYTES, "a frame of {len} bytes is over the limit of {MOST_BYTES}");
        let start = body.len();
        body.resize(start + len, 0);
        stream.read_exact(&mut body[start..])?;
        if word & CONTINUES == 0 {
            return decode(&body).map(Some);
        }
        stream.read_exact(&mut header)?;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn frames_arrive_whole_or_as_an_error(message: (Vec<u64>, bool), frame in 1..600usize, cut: prop::sample::Index) {
            let mut bytes = Vec::new();
            write_in_frames_of(frame, &mut bytes, &message).unwrap();
            prop_assert!(read::<(Vec<u64>, bool)>(&bytes[..1 + cut.index(bytes.len() - 1)]).is_err());
            let mut twice = &bytes.repeat(2)[..];
            for expected in [Some(&message), Some(&message), None] {
                let got = read(&mut twice).unwrap();
                prop_assert_eq!(got.as_ref(), expected);
            }
        }
    }

    #[test]
    fn a_message_may_be_larger_than_a_frame_but_a_frame_may_not() {
        assert!(read::<u8>(&[0xff; 8][..]).unwrap_err().to_string().contains("limit"));
        let message = "x".repeat(2 * MOST_BYTES);
        let mut bytes = Vec::new();
        write(&mut bytes, &message).unwrap();
        assert!(read(&bytes[..]).unwrap() == Some(message));
    }
}
