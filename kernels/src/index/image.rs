//! The layout of an image: a header with the kind and the length of each section, then the sections,
//! each from the start of a cache line. The first holds the repeats, the others belong to the index.

use std::sync::atomic::AtomicU64;

use super::entries::Entries;
use super::{Index, Kind, Plan, Spec, css, cuckoo, hash};
use crate::Tuple;
use crate::simd::Simd;

const LINE_WORDS: usize = 8;
const HEADER_WORDS: usize = LINE_WORDS;

/// A trained index, ready to be written. Both steps run on the current rayon pool.
pub struct Blueprint {
    kind: Kind,
    entries: Entries,
    plan: Box<dyn Plan>,
}

impl Blueprint {
    /// Trains on R, which is sorted by key and has payloads below 2^62.
    pub fn new(simd: Simd, spec: Spec, sorted: &[Tuple]) -> Self {
        let entries = Entries::new(sorted);
        let distinct = entries.of(sorted);
        let plan: Box<dyn Plan> = simd.run(|| -> Box<dyn Plan> {
            match spec.kind {
                Kind::Css => Box::new(css::CssPlan::new(distinct)),
                Kind::Hash => Box::new(hash::HashPlan::new(distinct)),
                Kind::Cuckoo => Box::new(cuckoo::CuckooPlan::new(distinct)),
            }
        });
        Self { kind: spec.kind, entries, plan }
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
        header[0] = self.kind as u64;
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

/// No image of this many rows is larger, whatever the keys. A [`Blueprint`] takes up to 32 bytes a row more.
pub fn most_bytes(spec: Spec, rows: usize) -> usize {
    // The repeats of a key take at most 16 bytes a row, which is less than the entries that they save.
    let per_row = match spec.kind {
        Kind::Css => 26,
        Kind::Hash => 86,
        Kind::Cuckoo => 64,
    };
    rows.saturating_mul(per_row).saturating_add(1 << 12)
}

/// The index in an image, and its repeats.
pub(super) fn open(simd: Simd, image: &[u64]) -> (Box<dyn Index + '_>, &[u64]) {
    let (header, mut rest) = image.split_at(HEADER_WORDS);
    let [repeats, sections @ ..]: [&[u64]; HEADER_WORDS - 1] = std::array::from_fn(|section| {
        let (words, here) = (header[1 + section] as usize, rest);
        rest = &rest[words.next_multiple_of(LINE_WORDS)..];
        &here[..words]
    });
    let index: Box<dyn Index> = match Kind::ALL[header[0] as usize] {
        Kind::Css => Box::new(css::Css::open(simd, &sections)),
        Kind::Hash => Box::new(hash::Hash::open(&sections)),
        Kind::Cuckoo => Box::new(cuckoo::Cuckoo::open(&sections)),
    };
    (index, repeats)
}

/// Splits off the first `len` items.
pub(super) fn take<'a, T>(items: &mut &'a mut [T], len: usize) -> &'a mut [T] {
    items.split_off_mut(..len).expect("the plan has counted these items")
}

/// Consecutive parts of these lengths, for tasks to fill.
pub(super) fn cut<T>(mut items: &mut [T], lens: impl Iterator<Item = usize>) -> Vec<&mut [T]> {
    lens.map(|len| take(&mut items, len)).collect()
}

/// Lets tasks write words that do not lie in parts of their own.
pub(super) fn shared(words: &mut [u64]) -> &[AtomicU64] {
    const { assert!(align_of::<u64>() == align_of::<AtomicU64>()) };
    // SAFETY: the types have the same size and alignment, and the exclusive borrow rules out other access.
    unsafe { std::slice::from_raw_parts(words.as_mut_ptr().cast(), words.len()) }
}
