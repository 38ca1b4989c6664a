//! SOSD key files, of both widths, plain and compressed.

use crate::folder::Folder;

/// The stored files, each of which `gen seq_h --size 40` wrote.
const FILES: [&str; 4] = ["keys_uint64", "keys_uint32", "keys_uint64.zst", "keys_uint32.zst"];

/// A file of 64-bit keys.
pub fn encode(keys: &[u64]) -> Vec<u8> {
    [keys.len() as u64].iter().chain(keys).flat_map(|word| word.to_le_bytes()).collect()
}

#[test]
fn every_stored_file_opens_whole() {
    let folder = Folder::new();
    for name in FILES {
        let report = folder.json(&format!("run blsj --r {name} --s keys_uint64"));
        assert_eq!(report["matches"], 40, "{name}");
        // Each row meets the row of its own number, and no other.
        assert_eq!(report["checksum"], (0..40).map(|row| row * row).sum::<u64>().to_string(), "{name}");
    }
}

#[test]
fn gen_takes_the_width_and_the_compression_from_the_name() {
    let folder = Folder::new();
    for name in FILES {
        folder.text(&format!("gen seq_h --size 40 --output new_{name}"));
        let written = folder.read(&format!("new_{name}"));
        match name.strip_suffix(".zst") {
            Some(plain) => assert_eq!(zstd::decode_all(&written[..]).unwrap(), folder.read(plain), "{name}"),
            None => assert_eq!(written, folder.read(name), "{name}"),
        }
    }
}

#[test]
fn as_a_table_a_key_file_has_the_one_column_key() {
    let folder = Folder::new();
    folder.write("r", encode(&[u64::MAX, 3]));
    let rows = folder.text("run blsj --r r --on key --output -");
    assert_eq!(rows, format!("key,key_s\n3,3\n{0},{0}\n", u64::MAX));
}
