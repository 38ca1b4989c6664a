//! For `#[serde(with)]`: sends a `Vec<u64>` as its bytes, which spares encoding each word by itself.

use serde::{Deserialize, Deserializer, Serializer};

pub fn serialize<S: Serializer>(words: &[u64], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytemuck::cast_slice(words))
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u64>, D::Error> {
    let (words, _) = <&[u8]>::deserialize(deserializer)?.as_chunks();
    Ok(words.iter().map(|&word| u64::from_ne_bytes(word)).collect())
}
