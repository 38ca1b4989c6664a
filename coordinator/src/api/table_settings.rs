//! The settings for tables that the library takes by the names of their flags.

use ljcoord_kernels::{PerSide, Side};
use ljcoord_tables::{DateFormat, Dialect};

use super::Job;
use super::settings::Setting::{self, Switch, Value};
use super::settings::{named, put};
use crate::job::table_values::{
    CARDINALITIES, CODECS, FORMATS, KEY_TYPES, KINDS, ORDERS, PARQUET_ENCODINGS, delimiter, header,
    indicator, symbol,
};

fn list(text: &str) -> impl Iterator<Item = String> {
    text.split(',').map(String::from)
}

fn add_keys(job: &mut Job, sides: &[Side], text: &str) -> Result<(), String> {
    sides.iter().for_each(|&side| job.options().reading.keys[side].extend(list(text)));
    Ok(())
}

/// Sets a value for both tables, or for S if this is the second time that its setting is given.
fn for_each_side<T: Clone, Why: Into<String>>(
    job: &mut Job,
    value: Result<T, Why>,
    place: fn(&mut Job, Side) -> &mut T,
) -> Result<(), String> {
    let value = value.map_err(Into::into)?;
    let sides = match job.times_given(job.given.last().expect("a setting is listed before it is applied")) {
        1 => &Side::BOTH[..],
        2 => &[Side::S],
        _ => return Err("give it once for both tables, or twice for R and S".into()),
    };
    sides.iter().for_each(|&side| *place(job, side) = value.clone());
    Ok(())
}

fn dialect(job: &mut Job, side: Side) -> &mut Dialect {
    &mut job.options().reading.dialects[side]
}

fn add_null(job: &mut Job, spelling: &str) -> Result<(), String> {
    Side::BOTH.into_iter().for_each(|side| dialect(job, side).nulls.push(spelling.into()));
    Ok(())
}

fn add_key_types(job: &mut Job, text: &str) -> Result<(), String> {
    let types = list(text).map(|name| named(KEY_TYPES, &name)).collect::<Result<Vec<_>, _>>()?;
    job.options().reading.comparison.types.extend(types);
    Ok(())
}

fn validate(job: &mut Job, text: &str) -> Result<(), String> {
    let unique: PerSide<bool> = named(CARDINALITIES, text)?;
    job.options().unique = unique;
    job.options().reading.comparison.keeps_all = unique.r || unique.s;
    Ok(())
}

fn select(job: &mut Job, text: &str) -> Result<(), String> {
    job.output.naming.wanted.extend(list(text));
    Ok(())
}

/// Like any switch, one that is off counts as not given.
fn set_indicator(job: &mut Job, text: &str) -> Result<(), String> {
    job.output.naming.indicator = indicator(text);
    if job.output.naming.indicator.is_none() {
        job.given.retain(|&given| given != "indicator");
    }
    Ok(())
}

fn date_format(job: &mut Job, text: &str) -> Result<(), String> {
    for_each_side(job, text.parse::<DateFormat>(), |job, side| {
        &mut job.options().reading.comparison.date_formats[side]
    })
}

fn set_delimiter(job: &mut Job, text: &str) -> Result<(), String> {
    for_each_side(job, delimiter(text).map(|found| found.0), |job, side| &mut dialect(job, side).delimiter)
}

fn encoding(job: &mut Job, name: &str) -> Result<(), String> {
    for_each_side::<_, String>(job, Ok(Some(name.into())), |job, side| &mut dialect(job, side).encoding)
}

pub(super) const OF_TABLES: &[(&str, Setting)] = &[
    ("on", Value(|job, text| add_keys(job, &Side::BOTH, text))),
    ("r-key", Value(|job, text| add_keys(job, &[Side::R], text))),
    ("s-key", Value(|job, text| add_keys(job, &[Side::S], text))),
    ("key-type", Value(add_key_types)),
    ("trim", Switch(|job| &mut job.options().reading.comparison.trim)),
    ("nulls-equal", Switch(|job| &mut job.options().reading.comparison.nulls_equal)),
    ("nans-equal", Switch(|job| &mut job.options().reading.comparison.nans_equal)),
    ("date-format", Value(date_format)),
    ("how", Value(|job, text| put(&mut job.options().kind, named(KINDS, text)))),
    ("validate", Value(validate)),
    ("order", Value(|job, text| put(&mut job.options().in_order_of_r, named(ORDERS, text).map(|_| true)))),
    ("output", Value(|job, path| put::<_, String>(&mut job.output.path, Ok(Some(path.into()))))),
    ("select", Value(select)),
    ("suffix", Value(|job, text| put::<_, String>(&mut job.output.naming.suffix, Ok(text.to_owned())))),
    ("indicator", Value(set_indicator)),
    ("pairs", Switch(|job| &mut job.output.has_row_numbers)),
    ("coalesce", Switch(|job| &mut job.output.coalesce)),
    ("infer-types", Switch(|job| &mut job.output.infer_types)),
    ("compression", Value(|job, text| put(&mut job.output.format.codec, named(CODECS, text)))),
    ("output-format", Value(|job, text| put(&mut job.output.format.name, named(FORMATS, text)))),
    (
        "parquet-encoding",
        Value(|job, text| put(&mut job.output.format.encoding, named(PARQUET_ENCODINGS, text))),
    ),
    ("escape-formulas", Switch(|job| &mut job.output.format.escape_formulas)),
    ("null", Value(add_null)),
    ("delimiter", Value(set_delimiter)),
    ("quote", Value(|job, text| for_each_side(job, symbol(text), |job, side| &mut dialect(job, side).quote))),
    (
        "escape",
        Value(|job, text| for_each_side(job, symbol(text), |job, side| &mut dialect(job, side).escape)),
    ),
    (
        "header",
        Value(|job, text| for_each_side(job, header(text), |job, side| &mut dialect(job, side).header)),
    ),
    ("encoding", Value(encoding)),
    // These two hold for both tables. S's dialect gets them from R's when the job is run.
    ("pad-rows", Switch(|job| &mut dialect(job, Side::R).pad_rows)),
    ("keep-empty-rows", Switch(|job| &mut dialect(job, Side::R).keep_empty_rows)),
];
