//! The fast paths and the shortcuts, each against the plain way.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, BinaryArray, StringArray, UInt64Array};
use arrow_schema::{DataType, Field};
use ljcoord_kernels::{PerSide, Side};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::probed;
use crate::keys::clash::Layouts;
use crate::keys::floats::Width;
use crate::keys::pattern::Appearance;
use crate::keys::spelling::uuid;
use crate::keys::{Comparison, KeyValues, Lookup, Typing, integers};
use crate::{ColumnHeading, Heading};

#[test]
fn integers_are_parsed_as_the_standard_library_does() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    for _ in 0..5000 {
        let length = random.random_range(0..21);
        let mut bytes: Vec<u8> = (0..length).map(|_| random.random_range(b'0'..=b'9')).collect();
        if length > 0 && random.random_bool(0.5) {
            let at = if random.random() { 0 } else { random.random_range(0..length) };
            bytes[at] = *b"--/:. \0?y".choose(random).unwrap();
        }
        let cell = String::from_utf8(bytes).unwrap();
        let expected = cell.parse::<i64>().ok().filter(|_| cell.trim_start_matches('-').len() <= 19);
        // A cell is read differently at the end of its buffer.
        for cells in [vec![&*cell], vec![&*cell, "123456789"]] {
            let parsed = integers::parse(&(Arc::new(StringArray::from(cells)) as ArrayRef));
            let found = parsed.map(|parsed| (parsed.integers.value(0), parsed.is_canonical));
            assert_eq!(found, expected.map(|value| (value, value.to_string() == cell)), "{cell:?}");
        }
    }
}

#[test]
fn a_uuid_is_its_digits_and_any_other_character_spoils_it() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(4);
    for other in ('\0'..='\u{7f}').chain(['é', '€']) {
        let value: u128 = random.random();
        let digits = if random.random() { format!("{value:032x}") } else { format!("{value:032X}") };
        let hyphenated = [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-");
        for cell in [format!("{{{hyphenated}}}"), hyphenated, digits] {
            assert_eq!(uuid(&cell), Some(value.to_be_bytes()), "{cell}");
            for at in
                (0..=cell.len() - other.len_utf8()).filter(|&at| cell.as_bytes()[at].is_ascii_hexdigit())
            {
                let mut changed = cell.clone();
                changed.replace_range(at..at + other.len_utf8(), &other.to_string());
                assert_eq!(uuid(&changed).is_some(), other.is_ascii_hexdigit(), "{changed:?}");
            }
        }
    }
}

#[test]
fn a_float_is_spelled_by_each_of_its_roundings_that_leads_back_to_it() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(2);
    for _ in 0..500 {
        let double = f64::from_bits(random.random_range(0..f64::INFINITY.to_bits()));
        for text in [format!("{double}"), format!("{double:.16e}"), format!("{double:.30E}")] {
            assert_eq!(Width::Double.read(&text), Some(double), "{text}");
        }
        let single = f32::from_bits(random.random_range(0..f32::INFINITY.to_bits()));
        for text in [format!("{single}"), format!("{single:.8e}"), f64::from(single).to_string()] {
            assert_eq!(Width::Single.read(&text), Some(single.into()), "{text}");
        }
    }
    let others = [(Width::Double, "9007199254740993"), (Width::Single, "16777217"), (Width::Half, "2049")];
    for (width, text) in others.into_iter().chain(["1e999", "1e-999"].map(|text| (Width::Double, text))) {
        assert!(width.read(text).unwrap().is_nan(), "{text}");
    }
}

#[test]
fn layouts_never_rule_out_a_clash_that_there_is() {
    let groups: [&[&str]; 7] = [
        &["7", "07", "007", "+7", "7.0", "7.", " 7", "7 "],
        &["0", "00", "-0", "0.0"],
        &["0.5", ".5", "0.50", "00.5"],
        &["-7", "-07"],
        &["2024-01-02", "2024-01-02 00:00", "2024-01-02T00:00", "2024-01-02 00:00:00", "2024-01-01 23:59:60"],
        &[
            "2024-01-02T05:00:00Z",
            "2024-01-02T06:00:00+01:00",
            "2024-01-02T07:00:00+02:00",
            "2024-01-02T05:00:00",
        ],
        &["2024-01-03 00:00:00.0", "2024-01-03 000000.000"],
    ];
    let may_clash = |cells: &[&str]| {
        let mut layouts = Layouts::default();
        cells.iter().for_each(|cell| layouts.add(Appearance::of(cell).pattern, cell));
        layouts.may_clash()
    };
    for group in groups {
        for (at, a) in group.iter().enumerate() {
            let is_read = |cell: &&&str| crate::keys::is_value(cell);
            assert!(group[..at].iter().filter(is_read).all(|b| !is_read(&a) || may_clash(&[a, b])), "{a}");
        }
    }
    assert!(!may_clash(&["00501", "99950", "123456", "-1.5", "n/a"]));
    assert!(!may_clash(&["1", "20", "2024-01-02 03:04:05", "2025-01-02 03:04:05", "n/a"]));
}

#[test]
fn a_lookup_of_many_shards_finds_every_partner() {
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(3);
    let keys: Vec<u64> = (0..70_000).map(|_| random.random_range(0..50_000) << 20).collect();
    let probes: Vec<u64> = (0..3_000).map(|_| random.random_range(0..60_000) << 20).collect();
    let mut rows = HashMap::<u64, Vec<u64>>::new();
    keys.iter().zip(0..).for_each(|(&key, row)| rows.entry(key).or_default().push(row));
    let pairs_of = |(key, probe)| rows.get(key).into_iter().flatten().map(move |&row| [probe, row]);
    let expected: Vec<_> = probes.iter().zip(0..).flat_map(pairs_of).collect();

    let words = |keys: &[u64]| KeyValues::Words(UInt64Array::from(keys.to_vec()));
    let bytes = |keys: &[u64]| {
        KeyValues::Bytes(Arc::new(BinaryArray::from_iter_values(keys.iter().map(u64::to_string))))
    };
    for values in [words, bytes] {
        let held: Vec<_> = keys.chunks(30_000).map(values).collect();
        assert_eq!(probed(&[values(&probes)], &held), expected);
    }
}

#[test]
fn the_pairs_of_one_key_come_in_bounded_batches() {
    let same = |rows| [KeyValues::Words(UInt64Array::from(vec![7; rows]))];
    assert_eq!(probed(&same(2), &same(70_000)).len(), 140_000);
    assert_eq!(probed(&same(70_000), &same(1)).last(), Some(&[69_999, 0]));
    let repeating =
        [KeyValues::Words(UInt64Array::from(vec![None, Some(5), None, Some(6), Some(6), Some(5)]))];
    assert_eq!([&repeating, &same(1)].map(|values| Lookup::new(values).first_repeat()), [Some([3, 4]), None]);
}

#[test]
fn only_the_tables_that_have_to_be_are_surveyed() {
    use DataType::*;
    let heading = |types: &[DataType], untyped| {
        let column = |held: &DataType| ColumnHeading { field: Field::new("k", held.clone(), true), untyped };
        Heading { name: "table".into(), columns: types.iter().map(column).collect(), ..Heading::default() }
    };
    let needs = |r: Heading, s: &[DataType]| {
        let columns: Vec<_> = (0..s.len()).collect();
        let headings = PerSide { r: &r, s: &heading(s, false) };
        let needs = Typing::needs_survey(headings, PerSide::both(&columns), &Comparison::default(), Side::S);
        needs.unwrap().into_iter().collect::<Vec<_>>()
    };
    for types in [&[Int64][..], &[Date32], &[Utf8], &[Int32, Date32], &[Int64, Utf8]] {
        assert_eq!(needs(heading(types, false), types), [false, false], "{types:?}");
    }
    assert_eq!(needs(heading(&[Float64], false), &[Float64]), [false, true]);
    assert_eq!(needs(heading(&[Int64, Int64], false), &[Int64, Int64]), [false, true]);
    assert_eq!(needs(heading(&[Utf8], true), &[Int64]), [false, false]);
    assert_eq!(needs(heading(&[Utf8], true), &[Date32]), [true, false]);
}
