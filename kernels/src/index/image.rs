//! The layout of an image. Each section starts at a cache line.
//!
//! ```text
//! | header                              | repeats          | the structure's sections |
//! | 0 | the words in each of 7 sections | see `entries.rs` | ...                      |
//! ```

use std::sync::atomic::AtomicU64;

use super::entries::Entries;
use super::{Index, Plan, Structure, take};
use crate::Tuple;
use crate::simd::Simd;

const LINE_WORDS: usize = 8;
const HEADER_WORDS: usize = LINE_WORDS;

/// A trained index, ready to be written. Both steps run on the current rayon pool.
pub struct Blueprint {
    entries: Entries,
    plan: Box<dyn Plan>,
}

impl Blueprint {
    /// Trains on R, which is sorted by key and has payloads below 2^62. The image suits every SIMD path.
    pub fn new(structure: &dyn Structure, sorted: &[Tuple]) -> Self {
        let entries = Entries::new(sorted);
        let plan = structure.train(entries.of(sorted));
        Self { entries, plan }
    }

    fn sections(&self) -> Vec<usize> {
        [vec![self.entries.repeat_words()], self.plan.sections()].concat()
    }

    /// The exact size of the image.
    pub fn words(&self) -> usize {
        HEADER_WORDS + self.sections().iter().map(|words| words.next_multiple_of(LINE_WORDS)).sum::<usize>()
    }

    /// Sets the first [`words`](Self::words) of `image`, which is fastest to probe at a 64-byte boundary.
    /// `sorted` is what the blueprint was trained on.
    pub fn write(&self, sorted: &[Tuple], image: &mut [u64]) {
        let (header, mut rest) = image[..self.words()].split_at_mut(HEADER_WORDS);
        header.fill(0);
        let mut sections = Vec::new();
        for words in self.sections() {
            let (section, padding) = take(&mut rest, words.next_multiple_of(LINE_WORDS)).split_at_mut(words);
            padding.fill(0);
            sections.push(section);
            header[sections.len()] = words as u64;
        }
        self.entries.write_repeats(sorted, sections[0]);
        self.plan.write(self.entries.of(sorted), &mut sections[1..]);
    }
}

/// No image of this many rows is larger, whatever the keys. The [`Blueprint`] is not counted:
/// it takes about 16 bytes a row if keys repeat, and a hash index 16 more.
pub fn most_bytes(structure: &dyn Structure, rows: usize) -> usize {
    let per_key = structure.most_bytes_per_key();
    // Two rows with one key take 32 bytes of repeats, and more rows take less for each.
    let per_row = per_key.max(per_key.div_ceil(2) + 16);
    rows.saturating_mul(per_row).saturating_add(1 << 12)
}

/// The index in an image, and its repeats.
pub(super) fn open<'a>(
    simd: Simd,
    structure: &dyn Structure,
    image: &'a [u64],
) -> (Box<dyn Index + 'a>, &'a [u64]) {
    let (header, mut rest) = image.split_at(HEADER_WORDS);
    let [repeats, sections @ ..]: [&[u64]; HEADER_WORDS - 1] = std::array::from_fn(|section| {
        let (words, here) = (header[1 + section] as usize, rest);
        rest = &rest[words.next_multiple_of(LINE_WORDS)..];
        &here[..words]
    });
    (structure.open(simd, &sections), repeats)
}

/// Lets tasks write words that do not lie in parts of their own.
pub(super) fn shared(words: &mut [u64]) -> &[AtomicU64] {
    const { assert!(align_of::<u64>() == align_of::<AtomicU64>()) };
    // SAFETY: the types have the same size and alignment, and the exclusive borrow rules out other access.
    unsafe { std::slice::from_raw_parts(words.as_mut_ptr().cast(), words.len()) }
}
