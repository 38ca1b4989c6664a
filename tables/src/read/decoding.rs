//! What the readers share: a memory budget, plain column types, and a guard against damaged files.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Once};

use anyhow::{Result, anyhow, ensure};
use arrow_array::ArrayRef;
use arrow_schema::{DataType, Field, FieldRef};
use ljcoord_errors::{Error, ErrorKind};

/// The memory that decoded cells may take.
pub(super) struct Budget {
    room: u64,
    used: AtomicU64,
}

impl Budget {
    pub fn new(room: u64) -> Self {
        Self { room, used: AtomicU64::new(0) }
    }

    /// Counts `array` against the budget, and fails if that is now exceeded.
    pub fn charge(&self, array: &ArrayRef) -> Result<()> {
        let bytes = array.to_data().get_slice_memory_size().unwrap_or(array.get_buffer_memory_size()) as u64;
        ensure!(
            self.used.fetch_add(bytes, Ordering::Relaxed) + bytes <= self.room,
            Error::resources(format!(
                "its columns need more than the {} bytes of memory available; --select fewer",
                self.room
            ))
        );
        Ok(())
    }
}

/// The field without dictionaries, run ends or views, so that gathered rows share nothing with the input.
pub(super) fn plain(field: &Field) -> Field {
    let inner = |field: &FieldRef| Arc::new(plain(field));
    let data_type = match field.data_type() {
        DataType::Dictionary(_, values) => return plain(&field.clone().with_data_type(*values.clone())),
        DataType::RunEndEncoded(_, values) => {
            return plain(&Field::new(field.name(), values.data_type().clone(), true));
        }
        DataType::Utf8View => DataType::LargeUtf8,
        DataType::BinaryView => DataType::LargeBinary,
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(inner(item), *size),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        other => other.clone(),
    };
    field.clone().with_data_type(data_type)
}

/// `array` as `data_type`, or an error where a value would be lost.
pub(crate) fn converted(array: &ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    let options = arrow_cast::CastOptions { safe: false, ..Default::default() };
    Ok(arrow_cast::cast_with_options(array, data_type, &options)?)
}

/// Runs a decoder on this thread. The Arrow and Parquet crates panic on some damaged files, which here
/// becomes an error and prints nothing. Any error keeps its kind, and has its message put on one line.
pub(crate) fn guarded<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    thread_local!(static GUARDED: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !GUARDED.get() {
                print(panic)
            }
        }));
    });
    let before = GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(decode));
    GUARDED.set(before);
    let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("its lengths or offsets contradict each other")));
    outcome.map_err(|error| {
        let line = error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
        Error::new(ErrorKind::of(&error), line).into()
    })
}
