//! The stages that size a worker's relations and give it memory.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;

use anyhow::Result;
use ljcoord_errors::Error;
use ljcoord_kernels::PerSide;
use ljcoord_protocol::Area;
use ljcoord_shm::memory::{self, Room};
use ljcoord_shm::{Layout, Mapping, PageKind, Pages, Policy};
use serde::{Deserialize, Serialize};

pub use crate::areas::PageCounts;
use crate::{Stage, StageContext, StageTable};

pub(crate) fn stages(table: &mut StageTable) {
    table.add::<Resize>().add::<MapArea>().add::<AttachArea>().add::<UnmapArea>().add::<ForgetKept>();
    table.add::<ReportRoom>().add::<ReportOwnMemory>().add::<SamplePages>();
    table.add::<TakeFile>().add::<FreeUnmapped>();
}

/// The file descriptor that came with the present request.
pub fn take_descriptor(context: &mut StageContext) -> Result<OwnedFd> {
    Ok(context.descriptor.take().ok_or(Error::worker("an order came without its descriptor"))?)
}

/// Sets the rows of the next relations.
#[derive(Serialize, Deserialize)]
pub struct Resize(pub PerSide<usize>);

impl Stage for Resize {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.node.geometry.rows = self.0;
        Ok(())
    }
}

/// Asks how much more memory the process could take.
#[derive(Serialize, Deserialize)]
pub struct ReportRoom;

impl Stage for ReportRoom {
    type Output = Room;

    fn run(self, _: &mut StageContext) -> Result<Room> {
        Ok(Room::read())
    }
}

/// Asks what the process holds of the memory that it shares with no other.
#[derive(Serialize, Deserialize)]
pub struct ReportOwnMemory;

#[derive(Serialize, Deserialize)]
pub struct OwnMemory {
    pub private_bytes: u64,
    /// What `ulimit -v` leaves to the process.
    pub free_addresses: u64,
}

impl Stage for ReportOwnMemory {
    type Output = OwnMemory;

    fn run(self, _: &mut StageContext) -> Result<OwnMemory> {
        Ok(OwnMemory { private_bytes: memory::private_bytes(), free_addresses: memory::address_room() })
    }
}

/// The files of the segment that is about to be mapped.
#[derive(Default)]
struct Files(Vec<OwnedFd>);

impl Files {
    /// Those so far, and the one that has come with the present request.
    fn take(context: &mut StageContext) -> Result<Self> {
        let Self(mut files) = context.kept.take().unwrap_or_default();
        files.push(take_descriptor(context)?);
        Ok(Self(files))
    }
}

/// Takes one file of a segment that has several. The last comes with [`MapArea`].
#[derive(Clone, Serialize, Deserialize)]
pub struct TakeFile;

impl Stage for TakeFile {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let files = Files::take(context)?;
        context.kept.put(files);
        Ok(())
    }
}

/// Replaces an area by a new segment, and places and faults this node's region of it.
#[derive(Serialize, Deserialize)]
pub struct MapArea {
    pub area: Area,
    pub backing: Backing,
    pub policy: Policy,
}

#[derive(Serialize, Deserialize)]
pub enum Backing {
    /// The coordinator's segment, whose descriptor comes with the request.
    Shared(Layout),
    /// A segment that the worker makes for itself, where no memory is shared.
    Private { bytes: usize, pages: Pages, try_pool: bool },
}

#[derive(Serialize, Deserialize)]
pub struct Mapped {
    /// The pages under the region, or `None` if the kernel had no memory for it.
    pub pages: Option<PageKind>,
    /// Whether the kernel accepted the policy.
    pub placed: bool,
    /// The region's size, which is rounded up to whole pages.
    pub bytes: usize,
}

impl Stage for MapArea {
    type Output = Mapped;

    fn run(self, context: &mut StageContext) -> Result<Mapped> {
        context.areas.release(self.area);
        let segment = match self.backing {
            Backing::Shared(layout) => Mapping::map_files(&Files::take(context)?.0, layout)?,
            Backing::Private { bytes, pages, try_pool } => {
                Mapping::create_for_threads(&[bytes], pages, try_pool, context.node.pool.threads())?.1
            }
        };
        let region = context.areas.own_region();
        let pool = &context.node.pool;
        let faulted = pool.each(|thread| segment.fault(region, &self.policy, thread, pool.threads()).is_ok());
        let placed = segment.place(region, &self.policy).is_ok();
        let pages = (!faulted.contains(&false)).then(|| segment.page_kind()).transpose()?;
        let bytes = segment.layout().region(region).len();
        context.areas.insert(self.area, segment);
        Ok(Mapped { pages, placed, bytes })
    }
}

/// Fills the page tables for the other nodes' regions of an area, so that no timed stage has to.
#[derive(Serialize, Deserialize)]
pub struct AttachArea(pub Area);

impl Stage for AttachArea {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        let (pool, mapping) = (&context.node.pool, context.areas.mapping(self.0));
        // Waking the threads takes longer than attaching a small area.
        match mapping.layout().wants_huge_pages() || mapping.layout().bytes() > 16 << 20 {
            true => drop(pool.each(|thread| mapping.attach(thread, pool.threads()))),
            false => mapping.attach(0, 1),
        }
        Ok(())
    }
}

/// Asks where this node's pages of each area lie. There is no output if the kernel will not say.
#[derive(Serialize, Deserialize)]
pub struct SamplePages;

impl Stage for SamplePages {
    type Output = Option<BTreeMap<Area, PageCounts>>;

    fn run(self, context: &mut StageContext) -> Result<Self::Output> {
        Ok(context.areas.sample_pages().ok())
    }
}

/// Gives up an area. Returns whether the worker has kept its large segment for [`FreeUnmapped`].
#[derive(Serialize, Deserialize)]
pub struct UnmapArea(pub Area);

struct Unmapped(Mapping);

impl Stage for UnmapArea {
    type Output = bool;

    fn run(self, context: &mut StageContext) -> Result<bool> {
        let large = context.areas.take(self.0).filter(Mapping::has_several_files);
        Ok(large.map(|mapping| context.kept.put(Unmapped(mapping))).is_some())
    }
}

/// Follows an [`UnmapArea`] after which some worker has kept the segment.
#[derive(Serialize, Deserialize)]
pub struct FreeUnmapped {
    /// Whether all workers have, so that none reads it any more.
    pub is_unused: bool,
}

impl Stage for FreeUnmapped {
    type Output = ();

    fn run(self, StageContext { node, areas, kept, .. }: &mut StageContext) -> Result<()> {
        let Ok(Unmapped(mapping)) = kept.take() else { return Ok(()) };
        let (first, all) = match areas.is_shared() {
            true => (node.geometry.first_thread(node.number), node.geometry.all_threads()),
            false => (0, node.pool.threads()),
        };
        if self.is_unused || !areas.is_shared() {
            mapping.free(|free| drop(node.pool.each(|thread| free(first + thread, all))));
        }
        Ok(())
    }
}

/// Frees what has outlasted the runs of a join, such as the cells of tables.
#[derive(Serialize, Deserialize)]
pub struct ForgetKept;

impl Stage for ForgetKept {
    type Output = ();

    fn run(self, context: &mut StageContext) -> Result<()> {
        context.kept.clear();
        Ok(())
    }
}
