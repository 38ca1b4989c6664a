//! Units and locations, as workers use them.

use std::fs;
use std::io::Write;
use std::sync::Arc;

use ::parquet::arrow::ArrowWriter;
use ::parquet::file::properties::WriterProperties;
use arrow_array::cast::AsArray;
use arrow_array::types::{Int32Type, UInt64Type};
use arrow_array::{Array, ArrayRef, DictionaryArray, Int32Array, RecordBatch, StringArray};
use arrow_schema::DataType;

use super::*;
use crate::infinite::converted;

fn open(path: &Path) -> Opened {
    Opened::open(path, &Dialect::default(), &[], &|note| panic!("{note}")).unwrap()
}

/// The table as another process gets it.
fn sent(opened: &Opened) -> Opened {
    Opened::reopen(&serde_json::from_str(&serde_json::to_string(&opened.location()).unwrap()).unwrap())
        .unwrap()
}

fn units(opened: &Opened) -> Vec<Unit> {
    opened.units((0..opened.pieces()).map(|piece| opened.measure(piece).unwrap()).collect()).unwrap()
}

/// The arrays of `column`. The units are decoded from the last to the first.
fn arrays(opened: &Opened, column: usize) -> Vec<ArrayRef> {
    let mut chunks = Vec::new();
    for unit in units(opened).iter().rev() {
        let mut keep = |chunk| {
            chunks.push(chunk);
            Ok(())
        };
        opened.decode(unit, &[column], &mut keep).unwrap();
    }
    chunks.sort_by_key(|chunk| chunk.first_row);
    assert!(chunks.windows(2).all(|pair| pair[0].first_row + pair[0].rows as u64 == pair[1].first_row));
    chunks.into_iter().map(|mut chunk| chunk.columns.remove(column).unwrap()).collect()
}

fn strings(arrays: &[ArrayRef]) -> Vec<String> {
    let plain: Vec<_> = arrays.iter().map(|array| converted(array, &DataType::Utf8).unwrap()).collect();
    plain.iter().flat_map(|array| array.as_string::<i32>().iter()).map(|cell| cell.unwrap().into()).collect()
}

fn write_parquet(path: &Path, batch: &RecordBatch, properties: WriterProperties) {
    let mut writer =
        ArrowWriter::try_new(fs::File::create(path).unwrap(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.close().unwrap();
}

#[test]
fn a_copy_is_shared_while_it_lasts_and_then_made_again() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("r.csv.gz");
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packer
        .write_all(&Vec::from_iter("\u{feff}town\nKöln\nÅre\n".encode_utf16().flat_map(u16::to_le_bytes)))
        .unwrap();
    let packed = packer.finish().unwrap();
    fs::write(&path, &packed).unwrap();
    let opened = open(&path);
    assert!(!opened.is_spooled());
    let elsewhere = sent(&opened);

    fs::remove_file(&path).unwrap();
    assert_eq!(strings(&arrays(&sent(&opened), 0)), ["Köln", "Åre"]);
    drop(opened);
    fs::write(&path, &packed).unwrap();
    assert_eq!(strings(&arrays(&elsewhere, 0)), ["Köln", "Åre"]);
}

#[test]
fn a_file_that_changes_between_the_passes_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("r.csv");
    for changed in ["k\n11\n22\n33\n", "k\n1\n2\n3\n", "k\n11122\n"] {
        fs::write(&path, "k\n11\n22\n").unwrap();
        let opened = open(&path);
        let units = units(&opened);
        fs::write(&path, changed).unwrap();
        let error = opened.decode(&units[0], &[0], &mut |_| Ok(())).err().unwrap();
        assert!(format!("{error:#}").contains(CHANGED), "{error:#}");
    }
}

#[test]
fn parquet_dictionaries_are_kept_unless_pages_fall_back() {
    const ROWS: usize = 70_000;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("r.parquet");
    let cells = |values: usize| Vec::from_iter((0..ROWS).map(|row| (row % values).to_string()));
    let column = |values| Arc::new(StringArray::from(cells(values))) as ArrayRef;
    let batch = RecordBatch::try_from_iter([("few", column(7)), ("many", column(ROWS))]).unwrap();
    write_parquet(&path, &batch, WriterProperties::builder().set_dictionary_page_size_limit(1000).build());
    let opened = sent(&open(&path));

    let few = arrays(&opened, 0);
    let [first, second] =
        [0, 1].map(|chunk| few[chunk].as_dictionary::<Int32Type>().values().as_string::<i32>());
    assert_eq!((first.len(), first.values().as_ptr()), (7, second.values().as_ptr()));
    assert_eq!(strings(&few), cells(7));
    let many = arrays(&opened, 1);
    assert!(many.iter().all(|array| *array.data_type() == DataType::Utf8));
    assert_eq!(strings(&many), cells(ROWS));
}

#[test]
fn large_row_groups_are_cut_and_small_ones_merged() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("r.parquet");
    for (rows, group_rows, unit_count) in [(1_100_000, 2_000_000, 3), (1000, 7, 1)] {
        let keys: ArrayRef = Arc::new(Int32Array::from_iter_values(0..rows));
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows));
        let batch = RecordBatch::try_from_iter([("k", keys)]).unwrap();
        write_parquet(&path, &batch, properties.set_dictionary_enabled(false).build());
        let opened = sent(&open(&path));
        assert_eq!(units(&opened).len(), unit_count);
        let arrays = arrays(&opened, 0);
        assert!(
            arrays.iter().flat_map(|array| array.as_primitive::<Int32Type>().values()).copied().eq(0..rows)
        );
    }
}

#[test]
fn each_batch_of_a_stream_gets_the_dictionary_of_its_time() {
    const ROWS: usize = 70_000;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("r.arrows");
    let batch = |word: &str| {
        let coded =
            DictionaryArray::new(Int32Array::from(vec![0; ROWS]), Arc::new(StringArray::from(vec![word])));
        RecordBatch::try_from_iter([("word", Arc::new(coded) as ArrayRef)]).unwrap()
    };
    let words = ["a", "b", "b", "c"];
    let mut writer = arrow_ipc::writer::StreamWriter::try_new(Vec::new(), &batch("").schema()).unwrap();
    words.iter().for_each(|word| writer.write(&batch(word)).unwrap());
    fs::write(&path, writer.into_inner().unwrap()).unwrap();
    let opened = sent(&open(&path));
    assert_eq!(units(&opened).len(), words.len());
    assert!(
        strings(&arrays(&opened, 0)).iter().eq(words.iter().flat_map(|word| std::iter::repeat_n(word, ROWS)))
    );
}

#[test]
fn keys_in_memory_stay_out_of_the_location() {
    let keys = Vec::from_iter((0..100_000).map(|row| u64::MAX - row));
    let opened = Opened::from_source("R".into(), Source::Keys(keys.clone())).unwrap();
    assert!(opened.is_spooled() && serde_json::to_string(&opened.location()).unwrap().len() < 2000);
    let arrays = arrays(&sent(&opened), 0);
    assert!(arrays.iter().flat_map(|array| array.as_primitive::<UInt64Type>().values()).eq(&keys));
}

#[test]
fn a_pattern_covers_the_files_that_it_would_match() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("logs/old")).unwrap();
    let covers = |pattern, path| pattern_covers(&folder.path().join(pattern), &folder.path().join(path));
    assert!(covers("logs/*.csv", "logs/old/../new.csv") && covers("logs/**/*.csv", "logs/old/new.csv"));
    assert!(covers("logs/o*", "logs/old/new.csv"));
    assert!(!covers("logs/*.csv", "logs/new.parquet") && !covers("logs/*.csv", "logs/old/new.csv"));
    assert!(!covers("logs/*.csv", "new.csv"));
}
