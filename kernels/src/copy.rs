//! Streaming stores, for tuples that will not be read again soon. They spare the CPU from reading each
//! cache line of the target before it writes it.

use crate::simd::Simd;

const LINE: usize = 64;

/// Copies the `sources` one after the other into `target`, which they fill.
pub fn stream<'a>(simd: Simd, sources: impl Iterator<Item = &'a [u8]>, mut target: &mut [u8]) {
    let stores = StreamingStores::new(simd);
    simd.run(
        #[inline(always)]
        || {
            for source in sources {
                let room = target.split_off_mut(..source.len()).expect("room for every source");
                let head = room.as_ptr().align_offset(LINE).min(room.len());
                let tail = head + (room.len() - head) / LINE * LINE;
                room[..head].copy_from_slice(&source[..head]);
                stores.copy(&source[head..tail], &mut room[head..tail]);
                room[tail..].copy_from_slice(&source[tail..]);
            }
        },
    );
}

/// When this is dropped, it orders its stores before any later access. Nothing may read or write their
/// targets until then.
pub(crate) struct StreamingStores(Simd);

impl StreamingStores {
    pub fn new(simd: Simd) -> Self {
        Self(simd)
    }

    /// Copies whole cache lines. The portable path uses plain stores, and so does any path for a target that is
    /// not aligned.
    #[inline(always)]
    pub fn copy(&self, source: &[u8], target: &mut [u8]) {
        assert!(source.len() == target.len() && source.len().is_multiple_of(LINE));
        if self.0 == Simd::PORTABLE || !target.as_ptr().addr().is_multiple_of(32) {
            return target.copy_from_slice(source);
        }
        for (&bytes, target) in source.as_chunks::<32>().0.iter().zip(target.as_chunks_mut::<32>().0) {
            #[cfg(target_arch = "x86_64")]
            // SAFETY: every path of x86 but the portable one has AVX2, and `target` is 32 aligned bytes. Dropping
            // `self` fences.
            unsafe {
                std::arch::x86_64::_mm256_stream_si256(target.as_mut_ptr().cast(), bytemuck::cast(bytes))
            };
            #[cfg(target_arch = "aarch64")]
            // SAFETY: this writes just the 32 bytes of `target`, and is ordered like any other store.
            unsafe {
                let [front, back]: [std::arch::aarch64::uint8x16_t; 2] = bytemuck::cast(bytes);
                std::arch::asm!(
                    "stnp {:q}, {:q}, [{}]",
                    in(vreg) front,
                    in(vreg) back,
                    in(reg) target.as_mut_ptr(),
                    options(nostack, preserves_flags),
                )
            };
            #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
            target.copy_from_slice(&bytes);
        }
    }
}

impl Drop for StreamingStores {
    fn drop(&mut self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: SSE is part of x86-64.
        unsafe {
            std::arch::x86_64::_mm_sfence();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::config;

    proptest! {
        #![proptest_config(config(200))]

        #[test]
        fn equals_concatenation(sources in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..400), 0..5), offset in 0..64usize) {
            let expected = sources.concat();
            for simd in Simd::available() {
                let target = &mut vec![0; offset + expected.len()][offset..];
                stream(simd, sources.iter().map(Vec::as_slice), target);
                prop_assert_eq!(&*target, &expected);
            }
        }
    }
}
