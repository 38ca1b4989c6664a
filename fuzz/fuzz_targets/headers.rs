//! SOSD files and resident relations are accepted just when their headers agree with their lengths, and
//! then give the values that their bytes hold.
#![no_main]

use std::io::{Read, Write};

use libfuzzer_sys::fuzz_target;
use ljcoord_datasets::Source;
use ljcoord_datasets::sosd::KeyFile;
use ljcoord_kernels::Tuple;
use ljcoord_shm::resident::Name;

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
/// A few bytes of zstd can stand for more keys than are worth comparing.
const MOST_UNPACKED: u64 = 1 << 20;

fuzz_target!(
    init: rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build_global().unwrap(),
    |input: &[u8]| {
        let Some((&mode, bytes)) = input.split_first() else { return };
        let named_64 = mode & 4 != 0;
        match mode & 3 {
            0 => check_resident(bytes),
            1 => check_sosd(&zstd::encode_all(bytes, 1).unwrap(), named_64, mode.into()),
            _ => check_sosd(bytes, named_64, mode.into()),
        }
    }
);

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// The keys of an uncompressed file.
fn plain_keys(bytes: &[u8], widths: &[usize]) -> Option<Vec<u64>> {
    let (count, body) = bytes.split_at_checked(8)?;
    let fits = |&&width: &&usize| u128::from(little_endian(count)) * width as u128 == body.len() as u128;
    Some(body.chunks(*widths.iter().find(fits)?).map(little_endian).collect())
}

fn check_sosd(bytes: &[u8], named_64: bool, seed: u64) {
    let widths: &[usize] = if named_64 { &[8] } else { &[8, 4] };
    let mut expected = plain_keys(bytes, widths);
    if bytes.starts_with(&ZSTD_MAGIC) {
        let mut unpacked = Vec::new();
        let outcome = zstd::Decoder::new(bytes).unwrap().take(MOST_UNPACKED).read_to_end(&mut unpacked);
        if unpacked.len() as u64 == MOST_UNPACKED {
            return;
        }
        expected = outcome.ok().and_then(|_| plain_keys(&unpacked, widths));
    }

    let mut temporary =
        tempfile::NamedTempFile::with_suffix(if named_64 { "_uint64" } else { "_keys" }).unwrap();
    temporary.write_all(bytes).unwrap();
    let file = match (KeyFile::open(temporary.path()), &expected) {
        (Ok(file), Some(_)) => file,
        (Err(error), None) => return assert!(!format!("{error:#}").contains('\n')),
        (opened, _) => panic!("{opened:?}, but the keys are {expected:?}"),
    };
    let mut expected = expected.unwrap();
    assert_eq!(keys_of(&Source::File { file: file.clone(), rows: file.rows(), permute: None }), expected);

    let mut permuted = keys_of(&Source::File { rows: file.rows(), file, permute: Some(seed) });
    permuted.sort_unstable();
    expected.sort_unstable();
    assert_eq!(permuted, expected);
}

/// Reads in two pieces, as two workers would.
fn keys_of(source: &Source) -> Vec<u64> {
    let mut tuples = vec![Tuple::default(); source.rows()];
    let (first, second) = tuples.split_at_mut(source.rows() / 3);
    source.fill(0, first).unwrap();
    source.fill(first.len(), second).unwrap();
    assert!(tuples.iter().zip(0..).all(|(tuple, row)| tuple.payload == row));
    tuples.iter().map(|tuple| tuple.key).collect()
}

fn check_resident(bytes: &[u8]) {
    let prefix = format!("ljcoord-{}-", nix::unistd::geteuid());
    let mut segment = tempfile::NamedTempFile::with_prefix_in(format!("{prefix}fuzz-"), "/dev/shm").unwrap();
    segment.write_all(bytes).unwrap();
    let name: Name = segment.path().file_name().unwrap().to_str().unwrap()[prefix.len()..].parse().unwrap();
    let opened = name.open();
    // A failed assertion aborts, which would leave the segment behind.
    drop(segment);

    let word = |at: usize| little_endian(&bytes[8 * at..][..8]);
    let is_whole = bytes.len() >= 64
        && bytes.starts_with(b"LJCOORDR")
        && word(1) == 1
        && word(3) == bytes.len() as u64 - 64;
    match opened {
        Ok(resident) => assert!(is_whole && resident.rows() == word(2) && resident.as_ref() == &bytes[64..]),
        Err(error) => assert!(!is_whole && error.to_string().contains("drop it"), "{error:#}"),
    }
}
