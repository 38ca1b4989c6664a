//! Software write-combining: a bucket's tuples wait in the cache and leave as whole cache lines.
//!
//! A buffer mirrors an aligned stretch of the output. If a bucket starts within such a stretch, its first
//! flush also writes rubbish over the tails of the buckets before it. That does no harm, because those tails
//! never fill their buffers, and so are written last.

use bytemuck::Pod;

use super::{Blocks, Input};
use crate::copy::StreamingStores;
use crate::simd::Simd;

/// The bytes of a buffer. Each flush is a mispredicted branch and often a miss in the TLB, so several cache
/// lines beat one.
pub(super) const SMALL: usize = 256;
/// The bytes of a buffer where a thread has so many tuples that its buffers hardly count.
pub(super) const LARGE: usize = 512;

#[derive(Clone, Copy, Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct CacheLine([u64; 8]);

/// `starts` say where each bucket begins. Returns where each ends, in its last block.
pub(super) fn scatter<G, T: Pod + Default, const BYTES: usize>(
    simd: Simd,
    starts: &[usize],
    blocks: &mut Blocks,
    input: Input<G, T>,
    output: &mut [T],
) -> Option<Vec<usize>> {
    let width = || BYTES / size_of::<T>();
    let count = starts.len();
    // The buffers are aligned here, because glibc does not reuse a freed aligned allocation for the next
    // one of its size. A thread's heap would grow with every repeat.
    let mut room = vec![0u8; count * BYTES + size_of::<CacheLine>()];
    let lines: &mut [CacheLine] = bytemuck::pod_align_to_mut(&mut room).1;
    let buffers: &mut [[u8; BYTES]] = bytemuck::cast_slice_mut::<_, u8>(lines).as_chunks_mut().0;
    let mut fills: Vec<u8> = starts.iter().map(|start| (start % width()) as u8).collect();
    // For each bucket, the stretch of the output that its buffer mirrors.
    let mut cursors: Vec<usize> = starts.iter().map(|start| start / width() * width()).collect();
    let stores = StreamingStores::new(simd);
    let (buffers, fills) = (&mut buffers[..count], &mut fills[..count]);
    let written = simd.run(
        #[inline(always)]
        || {
            let (buffers, fills) = (&mut *buffers, &mut *fills);
            let (cursors, output) = (&mut cursors[..], &mut *output);
            let stores = &stores;
            input.for_each(
                #[inline(always)]
                move |tuple, bucket| {
                    let (buffer, fill) = (&mut buffers[bucket as usize], &mut fills[bucket as usize]);
                    let slot = usize::from(*fill) % width();
                    *fill = fill.wrapping_add(1);
                    buffer[slot * size_of_val(&tuple)..][..size_of_val(&tuple)]
                        .copy_from_slice(bytemuck::bytes_of(&tuple));
                    if slot == width() - 1 {
                        let cursor = &mut cursors[bucket as usize];
                        stores
                            .copy(buffer, bytemuck::cast_slice_mut(&mut output[*cursor..*cursor + width()]));
                        *cursor = blocks.continue_at(bucket, *cursor + width());
                    }
                },
            )
        },
    );
    drop(stores);
    written?;
    for (bucket, cursor) in cursors.iter_mut().enumerate() {
        let waiting = starts[bucket].saturating_sub(*cursor)..usize::from(fills[bucket]) % width();
        output[*cursor..][waiting.clone()]
            .copy_from_slice(&bytemuck::cast_slice(&buffers[bucket])[waiting.clone()]);
        *cursor += waiting.end;
    }
    Some(cursors)
}
