//! What Parquet's encodings share: varints, bit packing, and the hybrid of runs and packed bits.

/// How many values [`pack`] takes. They fill whole bytes at every width.
const PACKED: usize = 32;

pub(super) fn varint(mut value: u64, out: &mut Vec<u8>) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(super) fn zigzag(value: i64) -> u64 {
    (value << 1 ^ value >> 63) as u64
}

/// The bits that `value` needs.
pub(super) fn width_of(value: u64) -> usize {
    (u64::BITS - value.leading_zeros()) as usize
}

/// Appends `width` bits for each value, the lowest first. No value has more bits.
fn pack<T: Copy + Into<u64>>(values: &[T; PACKED], width: usize, out: &mut Vec<u8>) {
    // With a constant width, the loop unrolls into shifts by constants.
    macro_rules! with_constant_width {
        ($($width:literal)*) => {
            match width {
                0 => {}
                $($width => pack_at(values, $width, out),)*
                _ => pack_at(values, width, out),
            }
        };
    }
    with_constant_width!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
}

#[inline(always)]
fn pack_at<T: Copy + Into<u64>>(values: &[T; PACKED], width: usize, out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + width * PACKED / 8, 0);
    let bytes = &mut out[start..][..width * PACKED / 8];
    let mut word = 0;
    for (at, &value) in values.iter().enumerate() {
        let value: u64 = value.into();
        let shift = at * width % 64;
        word |= value << shift;
        if shift + width >= 64 {
            bytes[at * width / 64 * 8..][..8].copy_from_slice(&word.to_le_bytes());
            word = value.unbounded_shr(64 - shift as u32);
        }
    }
    if width % 2 == 1 {
        bytes[width * PACKED / 8 - 4..].copy_from_slice(&(word as u32).to_le_bytes());
    }
}

/// Appends `count` times `value` as one run of the hybrid encoding.
pub(super) fn run(value: u64, count: usize, width: usize, out: &mut Vec<u8>) {
    varint((count as u64) << 1, out);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8)]);
}

/// The hybrid encoding. Packed values come in eights, so a run can start only at every eighth of them.
pub(super) fn hybrid<T: Copy + Default + Eq + Into<u64>>(mut values: &[T], width: usize, out: &mut Vec<u8>) {
    let is_run = |eight: &[T; 8]| eight.iter().fold(true, |all, &value| all & (value == eight[0]));
    while !values.is_empty() {
        let first_run = values.as_chunks().0.iter().position(is_run);
        let (mixed, rest) = values.split_at(first_run.map_or(values.len(), |eights| 8 * eights));
        if !mixed.is_empty() {
            packed_run(mixed, width, out);
        }
        let repeats = rest.iter().take_while(|&&value| value == rest[0]).count();
        if repeats > 0 {
            run(rest[0].into(), repeats, width, out);
        }
        values = &rest[repeats..];
    }
}

/// Only the last run of a page may have a length that is no multiple of eight. Zeros fill it up.
fn packed_run<T: Copy + Default + Into<u64>>(values: &[T], width: usize, out: &mut Vec<u8>) {
    let eights = values.len().div_ceil(8);
    varint((eights as u64) << 1 | 1, out);
    let end = out.len() + eights * width;
    let (whole, rest) = values.as_chunks();
    whole.iter().for_each(|values| pack(values, width, out));
    if !rest.is_empty() {
        let mut filled = [T::default(); PACKED];
        filled[..rest.len()].copy_from_slice(rest);
        pack(&filled, width, out);
    }
    out.truncate(end);
}
