//! Random key columns whose cells are known by their positions in a pool of distinct values.

use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, BooleanArray, DictionaryArray, Float64Array, Int32Array, Int64Array, StringArray,
    UInt32Array,
};
use arrow_cast::cast;
use arrow_schema::DataType::{self, *};
use arrow_schema::{Field, TimeUnit};
use arrow_select::concat::concat;
use arrow_select::take::take;
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::{ColumnHeading, KeyType};

/// In ascending order.
const NUMBERS: [&str; 25] = [
    "-100000000000000000000000000000000000000000000000001",
    "-18446744073709551616",
    "-9223372036854775808",
    "-2147483649",
    "-128",
    "-1.5",
    "-1",
    "0",
    "0.000000000000000000000000000000000000000000001",
    "0.1",
    "0.25",
    "1",
    "7",
    "100",
    "255",
    "16777217",
    "4294967296",
    "9007199254740992",
    "9007199254740993",
    "123456789012345678",
    "9223372036854775807",
    "9223372036854775808",
    "18446744073709551615",
    "18446744073709551616",
    "1361129467683753853853498429727072845824",
];
/// Seconds and nanoseconds since 1970.
const TIMES: [(i64, u32); 9] = [
    (-62_135_596_800, 0),
    (-86_400, 0),
    (-1, 999_999_999),
    (0, 0),
    (0, 1_000),
    (0, 1_000_000),
    (1, 0),
    (1_713_657_600, 0),
    (253_402_214_400, 0),
];
const WORDS: [&str; 12] = [
    "a",
    "ab",
    "abb",
    "aab",
    "abcd",
    "abcda",
    "abcdabcd",
    "abcdabcd\0",
    "abcdabcde",
    "\0",
    "\u{1}",
    "Åse Ørn",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pool {
    Numbers,
    Times,
    Words,
    Booleans,
}

/// A column's type, and each value of its pool in that type, or NULL if the type cannot hold it.
pub struct Domain {
    pub heading: ColumnHeading,
    values: ArrayRef,
}

impl Pool {
    pub const ALL: [Self; 6] =
        [Self::Numbers, Self::Numbers, Self::Numbers, Self::Times, Self::Words, Self::Booleans];

    /// The type under which any two of its domains can be compared.
    pub fn key_type(self) -> KeyType {
        match self {
            Self::Numbers => KeyType::Number,
            Self::Times => KeyType::Time,
            Self::Words | Self::Booleans => KeyType::Auto,
        }
    }

    pub fn domains(self) -> Vec<Domain> {
        let domain = |values: ArrayRef, untyped| {
            let field = Field::new("k", values.data_type().clone(), true);
            Domain { heading: ColumnHeading { field, untyped }, values }
        };
        let typed = |values| domain(values, false);
        let untyped = |cells: Vec<String>| domain(Arc::new(StringArray::from(cells)), true);
        match self {
            Self::Numbers => {
                let integers = [Int8, UInt8, Int32, UInt32, Int64, UInt64];
                let decimals = [Decimal32(9, 2), Decimal64(18, 0), Decimal128(38, 0), Decimal128(38, 4)];
                let others = [Decimal256(76, 0), Decimal256(76, 10), Float32, Float64, LargeUtf8];
                let with_zeros =
                    |cell: &str| format!("{cell}{}", if cell.contains('.') { "0" } else { ".0" });
                let types = integers.into_iter().chain(decimals).chain(others);
                let text = [NUMBERS.map(String::from).into(), NUMBERS.map(with_zeros).into()].map(untyped);
                types
                    .map(|held| typed(numbers(&held)))
                    .chain(text)
                    .chain([domain(numbers(&Int64), true)])
                    .collect()
            }
            Self::Times => {
                let units = [
                    (Date32, 86_400_000_000_000),
                    (Date64, 1_000_000),
                    (Timestamp(TimeUnit::Second, None), 1_000_000_000),
                    (Timestamp(TimeUnit::Microsecond, None), 1_000),
                    (Timestamp(TimeUnit::Nanosecond, None), 1),
                ];
                let spelled = |pattern| {
                    let time = |(seconds, rest)| chrono::DateTime::from_timestamp(seconds, rest).unwrap();
                    untyped(TIMES.map(|parts| time(parts).format(pattern).to_string()).into())
                };
                let text = ["%FT%T%.f", "%Y/%m/%d %T%.9f"].map(spelled);
                units.iter().map(|(held, unit)| typed(times(held, *unit))).chain(text).collect()
            }
            Self::Words => {
                let words: Vec<_> = WORDS.map(String::from).into_iter().chain(["x".repeat(300)]).collect();
                let held = |held| typed(cast(&StringArray::from(words.clone()), held).unwrap());
                [Utf8, LargeUtf8, Binary, LargeBinary]
                    .iter()
                    .map(held)
                    .chain([untyped(words.clone())])
                    .collect()
            }
            Self::Booleans => {
                let text = [["false", "true"], ["FALSE", "True"]]
                    .map(|cells| untyped(cells.map(String::from).into()));
                [typed(Arc::new(BooleanArray::from(vec![false, true])))].into_iter().chain(text).collect()
            }
        }
    }
}

fn numbers(held: &DataType) -> ArrayRef {
    let shortest = |text: &str| match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text.to_owned(),
    };
    let values = cast(&StringArray::from(NUMBERS.to_vec()), held).unwrap();
    let printed: StringArray = if held.is_floating() {
        let floats = Float64Array::from(cast(&values, &Float64).unwrap().to_data());
        floats.iter().map(|value| Some(format!("{:.200}", value?))).collect()
    } else {
        cast(&values, &Utf8).unwrap().to_data().into()
    };
    let is_exact = |at: usize| printed.is_valid(at) && shortest(printed.value(at)) == NUMBERS[at];
    let exact: UInt32Array = (0..NUMBERS.len()).map(|at| is_exact(at).then_some(at as u32)).collect();
    take(&values, &exact, None).unwrap()
}

fn times(held: &DataType, unit: i128) -> ArrayRef {
    let count = |(seconds, rest): (i64, u32)| {
        let nanoseconds = i128::from(seconds) * 1_000_000_000 + i128::from(rest);
        i64::try_from(nanoseconds / unit).ok().filter(|_| nanoseconds % unit == 0)
    };
    let counts = Int64Array::from_iter(TIMES.map(count));
    cast(&cast(&counts, if *held == Date32 { &Int32 } else { &Int64 }).unwrap(), held).unwrap()
}

/// A position in a pool, or `None` for NULL.
pub type Cell = Option<u32>;

impl Domain {
    /// Cells from a stretch of the pool, so that some columns have narrow ranges and others the widest.
    pub fn draw(&self, rows: usize, random: &mut impl Rng) -> Vec<Cell> {
        let count = self.values.len() as u32;
        let stretch = match random.random_bool(0.5) {
            true => 0..count,
            false => random.random_range(0..=count / 2)..random.random_range(count / 2..=count),
        };
        let held: Vec<_> = stretch.filter(|&at| self.values.is_valid(at as usize)).collect();
        let share_of_nulls = *[0.0, 0.2].choose(random).unwrap();
        (0..rows)
            .map(|_| held.choose(random).copied().filter(|_| !random.random_bool(share_of_nulls)))
            .collect()
    }

    /// The cells as a slice of a longer array. Strings may be a dictionary, with an entry that no row uses.
    pub fn array(&self, cells: &[Cell], random: &mut impl Rng) -> ArrayRef {
        let longer: UInt32Array = [Some(0)].into_iter().chain(cells.iter().copied()).collect();
        let held = self.values.data_type();
        let array = if matches!(held, Utf8 | LargeUtf8 | Binary | LargeBinary) && random.random_bool(0.5) {
            let unused = cast(&StringArray::from(vec!["unused"]), held).unwrap();
            let indexes = Int32Array::from(cast(&longer, &Int32).unwrap().to_data());
            Arc::new(DictionaryArray::new(indexes, concat(&[&self.values, &unused]).unwrap()))
        } else {
            take(&self.values, &longer, None).unwrap()
        };
        array.slice(1, cells.len())
    }
}
