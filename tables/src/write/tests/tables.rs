//! Random tables, cut into chunks of every physical form that a reader may give.

use std::sync::Arc;

use arrow_array::types::Int32Type;
use arrow_array::*;
use arrow_buffer::NullBuffer;
use arrow_cast::cast;
use arrow_schema::TimeUnit::{Microsecond, Millisecond, Nanosecond};
use arrow_schema::{DataType, Field};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::{Chunk, ColumnHeading, Heading, compact};

pub fn all_types() -> Vec<DataType> {
    use DataType::*;
    let timestamps = [(Millisecond, None), (Microsecond, Some("UTC")), (Nanosecond, Some("Asia/Kolkata"))];
    let mut types = vec![Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64, Float32, Float64, Boolean];
    types.extend([
        Utf8,
        LargeUtf8,
        Binary,
        FixedSizeBinary(3),
        Date32,
        Time32(Millisecond),
        Time64(Nanosecond),
    ]);
    types.extend([
        Decimal128(9, 2),
        Decimal128(18, 0),
        Decimal128(30, 21),
        DataType::new_list(Int32, true),
        Null,
    ]);
    types.extend(timestamps.map(|(unit, zone)| Timestamp(unit, zone.map(Arc::from))));
    types
}

/// Integers of some width, which may repeat, come in runs, ascend, or be extreme.
fn integers(rows: usize, random: &mut Random) -> Vec<i64> {
    let shift = random.random_range(0..64);
    let pool: Vec<_> =
        (0..*[1, 5, 300].choose(random).unwrap()).map(|_| random.random::<i64>() >> shift).collect();
    let shape = random.random_range(0..6);
    let mut latest = pool[0];
    let next = |row: usize| {
        latest = match shape {
            0 => *pool.choose(random).unwrap(),
            1 if random.random_ratio(14, 15) => latest,
            2 => latest.wrapping_add(random.random_range(0..9)),
            3 => *[i64::MIN, i64::MAX, i32::MIN.into(), i32::MAX.into(), -1, 0].choose(random).unwrap(),
            4 if row < rows / 3 => pool[0],
            _ => random.random::<i64>() >> shift,
        };
        latest
    };
    (0..rows).map(next).collect()
}

fn string(number: i64, is_awkward: bool) -> String {
    const AWKWARD: [&str; 9] = ["", " ", "a,b", "\"", "say \"x\"", "a\nb", "\t", "\r", " a"];
    match number.rem_euclid(40) as usize {
        at if is_awkward && at < AWKWARD.len() => AWKWARD[at].into(),
        9 if is_awkward => format!("{}{number}", "é\u{10ffff}".repeat(12)),
        _ => format!("id{number}"),
    }
}

fn column(data_type: &DataType, rows: usize, random: &mut Random) -> ArrayRef {
    use DataType::*;
    let is_awkward = random.random();
    let numbers = integers(rows, random).into_iter();
    let typed = |array: ArrayRef| {
        make_array(array.to_data().into_builder().data_type(data_type.clone()).build().unwrap())
    };
    let narrow = |bound: i64| {
        typed(Arc::new(Int32Array::from_iter_values(numbers.clone().map(|n| n.rem_euclid(bound) as i32))))
    };
    let wide =
        |value: fn(i64) -> i64| typed(Arc::new(Int64Array::from_iter_values(numbers.clone().map(value))));
    let special = [f64::NAN, -0.0, 0.0, f64::NEG_INFINITY, -f64::NAN];
    let float =
        |n: i64| *special.get(n.rem_euclid(9) as usize).filter(|_| is_awkward).unwrap_or(&(n as f64 / 8.0));
    match *data_type {
        Int8 | UInt8 => typed(Arc::new(Int8Array::from_iter_values(numbers.map(|n| n as i8)))),
        Int16 | UInt16 => typed(Arc::new(Int16Array::from_iter_values(numbers.map(|n| n as i16)))),
        Int32 | UInt32 => typed(Arc::new(Int32Array::from_iter_values(numbers.map(|n| n as i32)))),
        Int64 | UInt64 | Timestamp(Nanosecond, _) => wide(|n| n),
        Timestamp(..) => wide(|n| n % (1 << 51)),
        Time64(_) => wide(|n| n.rem_euclid(86_400_000_000_000)),
        Time32(_) => narrow(86_400_000),
        Date32 => Arc::new(Date32Array::from_iter_values(numbers.map(|n| (n % 9_000_000) as i32))),
        Float32 => Arc::new(Float32Array::from_iter_values(numbers.map(|n| float(n) as f32))),
        Float64 => Arc::new(Float64Array::from_iter_values(numbers.map(float))),
        Decimal128(digits, _) => {
            let units = numbers.map(|n| i128::from(n) * 3 % 10i128.pow(digits.into()));
            typed(Arc::new(Decimal128Array::from_iter_values(units)))
        }
        Boolean => Arc::new(BooleanArray::from_iter(numbers.map(|n| Some(n % 2 == 0)))),
        Utf8 => Arc::new(StringArray::from_iter_values(numbers.map(|n| string(n, is_awkward)))),
        LargeUtf8 => Arc::new(LargeStringArray::from_iter_values(numbers.map(|n| string(n, is_awkward)))),
        Binary => {
            Arc::new(BinaryArray::from_iter_values(numbers.map(|n| vec![n as u8; n.rem_euclid(80) as usize])))
        }
        FixedSizeBinary(_) => {
            Arc::new(FixedSizeBinaryArray::try_from_iter(numbers.map(|n| [n as u8; 3])).unwrap())
        }
        List(_) => {
            let list =
                |n: i64| Some((0..n.rem_euclid(4) as i32).map(move |at| (at != 1).then_some(n as i32)));
            Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(numbers.map(list)))
        }
        _ => new_null_array(data_type, rows),
    }
}

fn with_nulls(array: ArrayRef, random: &mut Random) -> ArrayRef {
    let share = *[0.0, 0.0, 0.01, 0.5, 1.0].choose(random).unwrap();
    if *array.data_type() == DataType::Null {
        return array;
    }
    let nulls = NullBuffer::from_iter((0..array.len()).map(|_| !random.random_bool(share)));
    make_array(array.to_data().into_builder().nulls(Some(nulls)).build().unwrap())
}

/// A table both as whole columns and as chunks.
pub struct Sample {
    pub heading: Heading,
    pub columns: Vec<ArrayRef>,
    pub chunks: Vec<Chunk>,
}

impl Sample {
    pub fn random(types: &[DataType], rows: usize, chunks: usize, random: &mut Random) -> Self {
        let columns = types.iter().map(|own| with_nulls(column(own, rows, random), random)).collect();
        Self::of(columns, chunks, random)
    }

    pub fn of(columns: Vec<ArrayRef>, chunks: usize, random: &mut Random) -> Self {
        let rows = columns[0].len();
        let field = |(at, array): (usize, &ArrayRef)| {
            let is_nullable = array.logical_null_count() > 0 || at % 2 == 0;
            let field = Field::new(format!("c{at}"), array.data_type().clone(), is_nullable);
            ColumnHeading { field, untyped: false }
        };
        let heading =
            Heading { columns: columns.iter().enumerate().map(field).collect(), ..Heading::default() };
        let dictionary_shares: Vec<f64> =
            columns.iter().map(|_| *[0.0, 0.5, 1.0].choose(random).unwrap()).collect();
        let step = rows.div_ceil(chunks);
        let chunk = |first: usize| {
            let rows = step.min(rows - first);
            let part = |(array, &share): (&ArrayRef, &f64)| {
                let array = array.slice(first, rows);
                let own = array.data_type().clone();
                if matches!(own, DataType::Utf8 | DataType::LargeUtf8 | DataType::Binary)
                    && random.random_bool(share)
                {
                    return cast(&array, &DataType::Dictionary(DataType::Int32.into(), own.into())).ok();
                }
                Some(if random.random() { compact(array) } else { array })
            };
            let columns = columns.iter().zip(&dictionary_shares).map(part).collect();
            Chunk { first_row: first as u64, rows, columns, lines: Vec::new() }
        };
        Self { heading, chunks: (0..rows).step_by(step).map(chunk).collect(), columns }
    }

    pub fn rows(&self) -> u64 {
        self.columns[0].len() as u64
    }
}
