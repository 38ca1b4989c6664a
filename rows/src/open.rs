//! The stages that open the tables in a worker, find their parts and take a first look at their cells.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use ljcoord_errors::Interrupt;
use ljcoord_kernels::{PerSide, Side};
use ljcoord_shm::memory;
use ljcoord_tables::{Chunk, Comparison, Measure, Remarks, Survey, TypeSurvey, Typing};
use ljcoord_worker::upkeep::take_descriptor;
use ljcoord_worker::{Stage, StageContext, StageTable};
use serde::{Deserialize, Serialize};

use crate::allowance::Allowance;
use crate::control::Counter;
use crate::tables::Tables;
use crate::tasks::{self, own_share};
use crate::{Control, Description, Input, Part};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<Open>().add::<MeasurePieces>().add::<SetParts>().add::<ScanKeys>().add::<SetTyping>();
    table.add::<SurveyTypes>();
}

/// Forgets any earlier tables, and opens these.
#[derive(Clone, Serialize, Deserialize)]
pub struct Open {
    pub tables: PerSide<Description>,
    pub key_columns: PerSide<Vec<usize>>,
    pub order_columns: PerSide<Vec<usize>>,
    pub control: ControlAccess,
}

/// How a node comes by its [`Control`].
#[derive(Clone, Serialize, Deserialize)]
pub enum ControlAccess {
    /// The descriptor of the coordinator's comes with the request.
    ByDescriptor,
    /// A rank makes one of its own.
    Own,
    /// The node lies within the coordinator's process.
    #[serde(skip)]
    Direct(Arc<Control>),
}

impl Stage for Open {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.kept.clear();
        // The allocator of the library's caller is not ours to tune.
        if !matches!(self.control, ControlAccess::Direct(_)) {
            memory::keep_freed(context.node.geometry.all_threads());
        }
        let control = match self.control {
            ControlAccess::ByDescriptor => Arc::new(Control::map(&take_descriptor(context)?)?),
            ControlAccess::Own => Arc::new(Control::private(Interrupt::default())),
            ControlAccess::Direct(control) => control,
        };
        let open = || PerSide::try_from_fn(|side| Input::open(self.tables[side].clone()));
        let inputs = context.node.pool.install(open)?;
        context.kept.put(Tables {
            inputs,
            key_columns: self.key_columns,
            order_columns: self.order_columns,
            control,
            allowance: Allowance::FULL,
        });
        Ok(())
    }
}

/// Measures this node's share of a table's pieces, from which the coordinator works out its units.
#[derive(Serialize, Deserialize)]
pub struct MeasurePieces(pub Side);

impl Stage for MeasurePieces {
    type Output = Vec<Measure>;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Vec<Measure>> {
        let tables = kept.get::<Tables>()?;
        let opened = &tables.inputs[self.0].opened;
        tasks::run(node, tables, own_share(node, 0..opened.pieces()), |piece| opened.measure(piece))
    }
}

#[derive(Serialize, Deserialize)]
pub struct SetParts(pub Side, pub Vec<Part>);

impl Stage for SetParts {
    type Output = ();

    fn run(self, StageContext { kept, .. }: &mut StageContext) -> Result<()> {
        kept.get_mut::<Tables>()?.inputs[self.0].parts = self.1;
        Ok(())
    }
}

/// Tells a worker how the keys are compared, which is one decision for all.
#[derive(Serialize, Deserialize)]
pub struct SetTyping(pub Typing);

impl Stage for SetTyping {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.kept.put(self.0);
        Ok(())
    }
}

/// The key columns of this node's share of each table: their chunks, in the order of the rows.
#[derive(Default)]
pub(crate) struct KeyChunks(pub PerSide<Vec<Chunk>>);

/// Decodes the key columns of this node's share of a table.
#[derive(Serialize, Deserialize)]
pub struct ScanKeys {
    pub side: Side,
    pub comparison: Comparison,
    pub surveys_keys: bool,
    pub surveys_order: bool,
    /// If this is given, the keys are kept, in at most this many bytes over all nodes.
    pub room: Option<u64>,
}

/// What was seen in some consecutive parts.
#[derive(Default, Serialize, Deserialize)]
pub struct Scanned {
    pub survey: Survey,
    pub remarks: Remarks,
}

impl FromIterator<Self> for Scanned {
    fn from_iter<I: IntoIterator<Item = Self>>(in_order: I) -> Self {
        let mut all = Self::default();
        for later in in_order {
            all.survey.merge(later.survey);
            all.remarks.merge(later.remarks);
        }
        all
    }
}

impl ScanKeys {
    fn scan(&self, tables: &Tables, part: usize, survey: &mut Survey) -> Result<(Remarks, Vec<Chunk>)> {
        let Tables { inputs, key_columns, order_columns, control, .. } = tables;
        let Self { side, comparison, .. } = self;
        let input = &inputs[*side];
        let mut chunks = Vec::new();
        let remarks = input.decode(part, &tables.with_keys(self.side, &[]), &mut |chunk| {
            control.add(Counter::Progress, chunk.rows as u64);
            if self.surveys_keys {
                survey.add(*side, &input.heading, &key_columns[*side], comparison, &chunk);
            }
            if self.surveys_order {
                survey.merge(Survey::of_order(
                    *side,
                    &input.heading,
                    &order_columns[*side],
                    comparison,
                    &chunk,
                ));
            }
            if let Some(room) = self.room {
                let charged = control.charge(chunk.bytes(), room, "use fewer rows or key columns");
                charged.with_context(|| format!("cannot read {}", input.heading.name))?;
                chunks.push(chunk);
            }
            Ok(())
        })?;
        Ok((remarks, chunks))
    }
}

impl Stage for ScanKeys {
    type Output = Scanned;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<Scanned> {
        let tables = kept.get::<Tables>()?;
        let parts = own_share(node, 0..tables.inputs[self.side].parts.len());
        // A survey can list thousands of strings, so there is one for each thread, and not one for each part.
        let surveys: Vec<Mutex<Survey>> = (0..node.pool.threads()).map(|_| Mutex::default()).collect();
        let by_part = tasks::run(node, tables, parts, |part| {
            let own = &surveys[rayon::current_thread_index().unwrap_or(0)];
            self.scan(tables, part, &mut own.lock().unwrap_or_else(PoisonError::into_inner))
        })?;
        let (remarks, chunks): (Vec<_>, Vec<_>) = by_part.into_iter().unzip();
        let mut survey = Survey::default();
        surveys.into_iter().flat_map(Mutex::into_inner).for_each(|own| survey.merge(own));
        let mut all: KeyChunks = kept.take().unwrap_or_default();
        all.0[self.side] = chunks.concat();
        kept.put(all);
        Ok(Scanned { survey, remarks: remarks.into_iter().collect() })
    }
}

/// Finds what types the cells of some untyped columns allow, in this node's share of a table.
#[derive(Serialize, Deserialize)]
pub struct SurveyTypes {
    pub side: Side,
    pub columns: Vec<usize>,
}

impl Stage for SurveyTypes {
    type Output = TypeSurvey;

    fn run(self, StageContext { node, kept, .. }: &mut StageContext) -> Result<TypeSurvey> {
        let tables @ Tables { inputs, control, .. } = kept.get()?;
        let input = &inputs[self.side];
        let by_part = tasks::run(node, tables, own_share(node, 0..input.parts.len()), |part| {
            let mut by_chunk = Vec::new();
            input.decode(part, &self.columns, &mut |chunk| {
                control.add(Counter::Progress, chunk.rows as u64);
                by_chunk.push(TypeSurvey::of(&input.heading, &self.columns, &chunk));
                Ok(())
            })?;
            Ok(by_chunk)
        })?;
        Ok(by_part.into_iter().flatten().collect())
    }
}
