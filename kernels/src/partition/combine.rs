//! Software write-combining: a bucket's tuples wait in the cache and leave as whole cache lines.
//!
//! A buffer mirrors an aligned stretch of the output. If a bucket starts within such a stretch, its first
//! flush also writes rubbish over the tails of the buckets before it. That does no harm, because those tails
//! never fill their buffers, and so are written last.

use super::{Blocks, Classify, for_each_classified};
use crate::Tuple;
use crate::simd::Simd;

/// Tuples per buffer. Each flush is a mispredicted branch, so four cache lines beat one.
pub(super) const WIDTH: usize = 16;

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
struct Buffer([Tuple; WIDTH]);

/// `starts` say where each bucket begins. Returns where each ends, in its last block.
pub(super) fn scatter(
    simd: Simd,
    starts: &[usize],
    blocks: &mut Blocks,
    input: &[&[Tuple]],
    output: &mut [Tuple],
    classify: Classify,
) -> Vec<usize> {
    let count = starts.len();
    // The buffers are aligned here, because glibc does not reuse a freed aligned allocation for the next
    // one of its size. A thread's heap would grow with every repeat.
    let mut room = vec![0u8; (count + 1) * size_of::<Buffer>()];
    let buffers: &mut [Buffer] = bytemuck::pod_align_to_mut(&mut room).1;
    let mut fills: Vec<u8> = starts.iter().map(|start| (start % WIDTH) as u8).collect();
    // For each bucket, the stretch of the output that its buffer mirrors.
    let mut cursors: Vec<usize> = starts.iter().map(|start| start / WIDTH * WIDTH).collect();
    let streaming = simd.has_avx2() && output.as_ptr().addr().is_multiple_of(32);
    let (buffers, fills) = (&mut buffers[..count], &mut fills[..count]);
    simd.run(
        #[inline(always)]
        || {
            let (buffers, fills) = (&mut *buffers, &mut *fills);
            let (cursors, output) = (&mut cursors[..], &mut *output);
            for_each_classified(
                input,
                classify,
                #[inline(always)]
                move |tuple, bucket| {
                    let (buffer, fill) = (&mut buffers[bucket as usize], &mut fills[bucket as usize]);
                    let slot = usize::from(*fill) % WIDTH;
                    *fill = fill.wrapping_add(1);
                    buffer.0[slot] = tuple;
                    if slot == WIDTH - 1 {
                        let cursor = &mut cursors[bucket as usize];
                        flush(streaming, buffer, &mut output[*cursor..*cursor + WIDTH]);
                        *cursor = blocks.continue_at(bucket, *cursor + WIDTH);
                    }
                },
            );
        },
    );
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64. The fence orders the streaming stores before any later access.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
    for (bucket, cursor) in cursors.iter_mut().enumerate() {
        let waiting = starts[bucket].saturating_sub(*cursor)..usize::from(fills[bucket]) % WIDTH;
        output[*cursor..][waiting.clone()].copy_from_slice(&buffers[bucket].0[waiting.clone()]);
        *cursor += waiting.end;
    }
    cursors
}

#[inline(always)]
fn flush(streaming: bool, buffer: &Buffer, target: &mut [Tuple]) {
    if streaming {
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::x86_64::{__m256i, _mm256_stream_si256};
            let vectors: &[__m256i] = bytemuck::cast_slice(&buffer.0);
            for (&vector, target) in vectors.iter().zip(target.as_chunks_mut::<2>().0) {
                // SAFETY: `streaming` says that the CPU has AVX2 and that the output is 32-byte
                // aligned; `target` is 32 bytes at an even index of it. `scatter` fences afterwards.
                unsafe { _mm256_stream_si256(target.as_mut_ptr().cast(), vector) };
            }
            return;
        }
    }
    target.copy_from_slice(&buffer.0);
}
