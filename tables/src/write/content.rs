//! Where the cells of one of the result's columns come from.

use arrow_schema::{DataType, Field};
use ljcoord_kernels::{PerSide, Side};

use crate::{Frame, Kind};

/// A column of one of the tables.
pub(super) struct Input {
    pub side: Side,
    pub column: usize,
    /// The column as it was read.
    pub field: Field,
    /// Whether the cells come from text that declares no type.
    pub is_untyped: bool,
    /// The type that its text is parsed as, if it is.
    pub inferred: Option<DataType>,
    /// The cells that are written as NULL.
    pub nulls: Vec<String>,
    /// The column as a message names it.
    pub description: String,
}

impl Input {
    /// The column once its text is parsed.
    pub fn typed_field(&self) -> Field {
        self.field.clone().with_data_type(self.inferred.as_ref().unwrap_or(self.field.data_type()).clone())
    }
}

pub(super) enum Content {
    RowNumber(Side),
    Indicator(Kind),
    Cells(Box<Input>),
    InFrame {
        input: Box<Input>,
        frame: Frame,
    },
    /// R's cell, or S's in a row without R.
    Coalesced(Box<PerSide<Input>>),
    /// The prerendered text of so many cells, from this column on.
    Text {
        input: Box<Input>,
        cells: usize,
    },
    /// A later cell of such a text.
    InText(Side),
}

impl Content {
    /// The columns that are read from a [`Source`](super::Source).
    pub fn inputs(&self) -> Vec<&Input> {
        match self {
            Self::RowNumber(_) | Self::Indicator(_) | Self::InText(_) | Self::InFrame { .. } => Vec::new(),
            Self::Cells(input) | Self::Text { input, .. } => vec![input],
            Self::Coalesced(inputs) => inputs.iter().collect(),
        }
    }

    /// The side whose row alone decides the cell, if there is one.
    pub fn side(&self) -> Option<Side> {
        match self {
            Self::RowNumber(side) | Self::InText(side) => Some(*side),
            Self::Cells(input) | Self::Text { input, .. } | Self::InFrame { input, .. } => Some(input.side),
            Self::Coalesced(_) | Self::Indicator(_) => None,
        }
    }
}
