//! Finds the ends of the cells in some text, 64 bytes at a time.
//!
//! Each block becomes bit masks of its delimiters, line breaks and quotes. The running parity of the quotes
//! marks what is inside them, and the delimiters and breaks that remain are the *separators*:
//!
//! ```text
//! text        1,"a,b",c\n
//! quotes      ..1...1...
//! inside      ..1111....
//! separators  .1.....1.1     ends = [BEFORE, 1, 7, 9], row_ends = [3]
//! ```
//!
//! Parity is right only if every opening quote starts a cell and every closing quote ends one. A block where
//! that fails, or that has an escape, goes through the machine of [`Syntax::step`] instead. Both give the same
//! result, and pass the machine's state from block to block.

use wide::u8x16;

use super::syntax::{Role, State, Syntax, is_break};

const BLOCK: usize = 64;
/// Stands for the offset -1, where the separator before the first cell would be.
const BEFORE: u32 = u32::MAX;

/// The separators of some text. The vectors only grow, so that they need no clearing between uses.
#[derive(Default)]
pub(super) struct Separators {
    ends: Vec<u32>,
    row_ends: Vec<u32>,
    end_count: usize,
    row_count: usize,
    /// The offsets of the line breaks that are content.
    pub inner_breaks: Vec<u32>,
    pub quoting: Quoting,
    /// Whether the scan stopped at a stray quote.
    pub is_stray: bool,
    /// Whether it met any quote, even one that is content.
    pub has_quotes: bool,
}

/// The most that a cell of the text needs to become its content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Quoting {
    #[default]
    Nothing,
    /// The removal of its first and last byte.
    Stripping,
    Unescaping,
}

/// One bit for each byte of a block.
#[derive(Default)]
struct Masks {
    delimiters: u64,
    breaks: u64,
    inner_breaks: u64,
}

#[inline(always)]
fn bits(lanes: &[u8x16; 4], test: impl Fn(u8x16) -> u8x16) -> u64 {
    let lane = |at: usize| u64::from(test(lanes[at]).to_bitmask()) << (16 * at);
    lane(0) | lane(1) | lane(2) | lane(3)
}

/// Each bit becomes the parity of itself and all lower bits.
#[inline(always)]
fn running_parity(mut bits: u64) -> u64 {
    for shift in [1, 2, 4, 8, 16, 32] {
        bits ^= bits << shift;
    }
    bits
}

/// Writes `value` of each set bit's position to `out`. It writes in rounds of `ROUND`, and so some junk after
/// the last, which costs less than a mispredicted branch.
#[inline(always)]
fn write_bits<const ROUND: usize>(mut bits: u64, out: &mut [u32], value: impl Fn(u64) -> u32) {
    let mut at = 0;
    loop {
        for slot in &mut out[at..at + ROUND] {
            *slot = value(bits);
            bits &= bits.wrapping_sub(1);
        }
        at += ROUND;
        if bits == 0 {
            return;
        }
    }
}

impl Separators {
    /// [`BEFORE`], then the offset of each separator.
    pub fn ends(&self) -> &[u32] {
        &self.ends[..self.end_count]
    }

    /// Which of [`Self::ends`] are line breaks. CRLF counts as two.
    pub fn row_ends(&self) -> &[u32] {
        &self.row_ends[..self.row_count]
    }

    /// Scans `text`, at whose start the machine is in `state`. Without `CELLS`, only line breaks are listed.
    #[inline(always)]
    pub fn scan<const CELLS: bool>(&mut self, text: &[u8], syntax: Syntax, mut state: State) {
        let room = text.len() + 2 * BLOCK;
        if self.ends.len() < room {
            // Fresh zeroed pages cost nothing until they are written, and most never are.
            self.ends = vec![0; room];
            self.row_ends = vec![0; room];
        }
        self.inner_breaks.clear();
        let mut progress = Progress { quoting: Quoting::Nothing, is_stray: false, has_quotes: false };
        let ends = &mut self.ends[..];
        let row_ends = &mut self.row_ends[..];
        ends[0] = BEFORE;
        let mut end_count = 1;
        let mut row_count = 0;
        for (index, block) in text.chunks(BLOCK).enumerate() {
            let offset = (index * BLOCK) as u32;
            let whole = block.try_into().ok().and_then(|block| progress.by_parity(block, syntax, &mut state));
            let masks = whole.unwrap_or_else(|| progress.by_machine(block, syntax, &mut state));
            let separators = if CELLS { masks.delimiters | masks.breaks } else { masks.breaks };
            let position = |bits: u64| offset + bits.trailing_zeros();
            if CELLS {
                write_bits::<12>(separators, &mut ends[end_count..], position);
            } else {
                write_bits::<2>(separators, &mut ends[end_count..], position);
            }
            let rank =
                |bits: u64| end_count as u32 + (separators & !bits & bits.wrapping_sub(1)).count_ones();
            write_bits::<2>(masks.breaks, &mut row_ends[row_count..], rank);
            end_count += separators.count_ones() as usize;
            row_count += masks.breaks.count_ones() as usize;
            let mut inner = masks.inner_breaks;
            while inner != 0 {
                self.inner_breaks.push(position(inner));
                inner &= inner - 1;
            }
            if progress.is_stray {
                break;
            }
        }
        self.end_count = end_count;
        self.row_count = row_count;
        self.quoting = progress.quoting;
        self.is_stray = progress.is_stray;
        self.has_quotes = progress.has_quotes;
    }
}

/// What a scan has met so far.
#[derive(Clone, Copy)]
struct Progress {
    quoting: Quoting,
    is_stray: bool,
    has_quotes: bool,
}

impl Progress {
    /// `None`, with nothing changed, if the block needs the machine.
    #[inline(always)]
    fn by_parity(&mut self, block: &[u8; BLOCK], syntax: Syntax, state: &mut State) -> Option<Masks> {
        let lanes = block.as_chunks::<16>().0;
        let lanes = [0, 1, 2, 3].map(|at| u8x16::new(lanes[at]));
        let equal = |byte: u8| bits(&lanes, |lane| lane.simd_eq(u8x16::splat(byte)));
        if syntax.escape.is_some_and(|escape| equal(escape) != 0) {
            return None;
        }
        let delimiters = equal(syntax.delimiter);
        let breaks =
            bits(&lanes, |lane| lane.simd_eq(u8x16::splat(b'\n')) | lane.simd_eq(u8x16::splat(b'\r')));
        let quotes = syntax.quote.map_or(0, equal);
        let is_last = |bits: u64| bits >> (BLOCK - 1) == 1;
        let unquoted = |separators: u64| if is_last(separators) { State::Start } else { State::Plain };
        if quotes == 0 && matches!(state, State::Start | State::Plain) {
            *state = unquoted(delimiters | breaks);
            return Some(Masks { delimiters, breaks, inner_breaks: 0 });
        }
        if !matches!(state, State::Start | State::Plain | State::Quoted | State::Closed) {
            return None;
        }
        let inside = running_parity(quotes) ^ if *state == State::Quoted { u64::MAX } else { 0 };
        let opening = quotes & inside;
        let closing = quotes & !inside;
        let separators = (delimiters | breaks) & !inside;
        let after_separator = separators << 1 | u64::from(*state == State::Start);
        let after_closing = closing << 1 | u64::from(*state == State::Closed);
        if opening & !(after_separator | after_closing) != 0 || after_closing & !(separators | quotes) != 0 {
            return None;
        }
        self.has_quotes = true;
        let is_doubled = opening & after_closing != 0;
        self.quoting = self.quoting.max(if is_doubled { Quoting::Unescaping } else { Quoting::Stripping });
        *state = match (is_last(inside), is_last(closing)) {
            (true, _) => State::Quoted,
            (_, true) => State::Closed,
            _ => unquoted(separators),
        };
        Some(Masks {
            delimiters: delimiters & !inside,
            breaks: breaks & !inside,
            inner_breaks: breaks & inside,
        })
    }

    #[inline(always)]
    fn by_machine(&mut self, block: &[u8], syntax: Syntax, state: &mut State) -> Masks {
        let mut masks = Masks::default();
        for (at, &byte) in block.iter().enumerate() {
            let (next, role) = syntax.step(*state, byte);
            self.has_quotes |= Some(byte) == syntax.quote;
            match role {
                Role::Delimiter => masks.delimiters |= 1 << at,
                Role::Break => masks.breaks |= 1 << at,
                Role::Stray => {
                    self.is_stray = true;
                    break;
                }
                _ => masks.inner_breaks |= u64::from(is_break(byte)) << at,
            }
            self.quoting = self.quoting.max(match (*state, next) {
                (_, State::Start | State::Plain) => Quoting::Nothing,
                (State::Start | State::Quoted, State::Quoted | State::Closed) => Quoting::Stripping,
                _ => Quoting::Unescaping,
            });
            *state = next;
        }
        masks
    }
}
