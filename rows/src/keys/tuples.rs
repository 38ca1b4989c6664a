//! The stages that turn keys into (key, row) tuples in the input areas.

use anyhow::Result;
use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use ljcoord_kernels::{PerSide, Side, Tuple};
use ljcoord_protocol::Area;
use ljcoord_worker::{Pool, RunState, Stage, StageContext};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Batch, Firsts, Words};
use crate::input::arrays_of;
use crate::tables::Tables;
use crate::tasks;

/// The keys of the tuples that this node will write.
struct CodedKeys(PerSide<Vec<Batch>>);

impl Batch {
    fn tuples(&self) -> usize {
        self.words.len() - self.words.null_count()
    }

    /// `places` have room for all tuples together.
    fn write(&self, places: Vec<&mut [Tuple]>) {
        fn fill(places: Vec<&mut [Tuple]>, mut tuples: impl Iterator<Item = Tuple>) {
            for place in places {
                place.iter_mut().zip(&mut tuples).for_each(|(place, tuple)| *place = tuple);
            }
        }
        let keys = self.words.values();
        let tuple = |index: usize| Tuple { key: keys[index], payload: self.rows.of(index) };
        match self.words.nulls() {
            Some(nulls) => fill(places, nulls.valid_indices().map(tuple)),
            None => fill(places, (0..keys.len()).map(tuple)),
        }
    }
}

/// Settles the word of each key, and counts the node's tuples.
#[derive(Serialize, Deserialize)]
pub struct CodeKeys;

impl Stage for CodeKeys {
    type Output = PerSide<usize>;

    fn run(self, StageContext { kept, .. }: &mut StageContext) -> Result<Self::Output> {
        let firsts = kept.take::<Firsts>().map(|firsts| firsts.0);
        let coded = kept.take::<Words>().map(|words| words.0).or(firsts)?;
        let tuples = coded.as_ref().map(|coded| coded.iter().map(Batch::tuples).sum());
        kept.put(CodedKeys(coded));
        Ok(tuples)
    }
}

/// Writes the node's tuples of one relation, from the place `first` on. They lie mostly in its own region,
/// and no two nodes write the same place.
#[derive(Serialize, Deserialize)]
pub struct FillTuples {
    pub side: Side,
    pub first: usize,
}

impl Stage for FillTuples {
    type Output = ();

    fn run(self, StageContext { node, areas, kept, .. }: &mut StageContext) -> Result<()> {
        let tuples: usize = kept.get::<CodedKeys>()?.0[self.side].iter().map(Batch::tuples).sum();
        areas.writing_anywhere(Area::input(self.side), |segment, _| {
            let stretches = segment.stretches_mut::<Tuple>(|region| {
                let chunk = node.geometry.chunk(self.side, region);
                let within = |place: usize| place.clamp(chunk.start, chunk.end) - chunk.start;
                within(self.first)..within(self.first + tuples)
            });
            write_tuples(&node.pool, kept, self.side, stretches)
        })
    }
}

/// Writes the tuples that [`CodeKeys`] has counted of one relation. They fill `stretches`.
pub fn write_tuples(
    pool: &Pool,
    kept: &mut RunState,
    side: Side,
    mut stretches: Vec<&mut [Tuple]>,
) -> Result<()> {
    let coded = std::mem::take(&mut kept.get_mut::<CodedKeys>()?.0[side]);
    let with_places = |coded: Batch| {
        let mut wanted = coded.tuples();
        let places = stretches.iter_mut().filter_map(|free| {
            let taken = wanted.min(free.len());
            wanted -= taken;
            free.split_off_mut(..taken).filter(|place| !place.is_empty())
        });
        (places.collect::<Vec<_>>(), coded)
    };
    pool.stealing(coded.into_iter().map(with_places), |batches| {
        batches.for_each(|(places, coded)| coded.write(places))
    });
    Ok(())
}

/// Gives the tuples of received rows their numbers in the user's table, over which the checksum is defined.
#[derive(Serialize, Deserialize)]
pub struct Renumber(pub Side);

impl Stage for Renumber {
    type Output = ();

    fn run(self, StageContext { node, areas, kept, .. }: &mut StageContext) -> Result<()> {
        let tables = kept.get::<Tables>()?;
        let input = &tables.inputs[self.0];
        let Some(column) = input.original_numbers() else { return Ok(()) };
        let by_part = tasks::run(node, tables, 0..input.parts.len(), |part| {
            let mut numbers: Vec<u64> = Vec::new();
            input.decode(part, &[column], &mut |chunk| {
                for array in arrays_of(&chunk, &[column]) {
                    numbers.extend(
                        array.as_primitive::<Int64Type>().values().iter().map(|&number| number as u64),
                    );
                }
                Ok(())
            })?;
            Ok(numbers)
        })?;
        let numbers = by_part.concat();
        areas.writing(Area::input(self.0), |own: &mut [Tuple], _| {
            let own = &mut own[..node.chunk_len(self.0)];
            node.pool.install(|| {
                own.par_iter_mut().for_each(|tuple| tuple.payload = numbers[tuple.payload as usize])
            });
        });
        Ok(())
    }
}
