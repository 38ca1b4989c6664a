//! The run-time choice of instruction set, and the memory hints that kernels share.

#[cfg(target_arch = "x86_64")]
pub(crate) mod avx2;
pub(crate) mod vector;

/// The code path that kernels take. A value that says AVX2 proves that the CPU has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Simd {
    avx2: bool,
}

impl Simd {
    /// Plain Rust, which gives the same answers as every other path.
    pub const PORTABLE: Self = Self { avx2: false };

    /// The best path that this CPU runs.
    pub fn detect() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2") {
            return Self { avx2: true };
        }
        Self::PORTABLE
    }

    /// Every path that this CPU runs.
    pub fn available() -> Vec<Self> {
        let mut paths = vec![Self::PORTABLE, Self::detect()];
        paths.dedup();
        paths
    }

    /// Whether functions compiled for `avx2,bmi2` may be called.
    pub fn has_avx2(self) -> bool {
        self.avx2
    }

    pub fn name(self) -> &'static str {
        if self.avx2 { "avx2" } else { "portable" }
    }

    /// Runs `kernel` compiled for this path. Only inlined code gains: mark the closure and what it
    /// calls `#[inline(always)]`.
    #[inline]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        #[cfg(target_arch = "x86_64")]
        if self.avx2 {
            #[target_feature(enable = "avx2,bmi2")]
            fn with_avx2<T>(kernel: impl FnOnce() -> T) -> T {
                kernel()
            }
            // SAFETY: only `detect` sets `avx2`, after the CPU has reported both features.
            return unsafe { with_avx2(kernel) };
        }
        // The compiler's time grows faster than a function's length, so this copy is a function of its own too.
        #[inline(never)]
        fn portably<T>(kernel: impl FnOnce() -> T) -> T {
            kernel()
        }
        portably(kernel)
    }
}

/// Whether [`prefetch`] does anything on this architecture.
pub const CAN_PREFETCH: bool = cfg!(target_arch = "x86_64");

/// Asks for the cache line of `items[index]`. An index past the end is harmless.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    let address = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults or writes, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// [`prefetch`], for a kernel that can also run without.
#[inline(always)]
pub(crate) fn prefetch_if<T>(prefetching: bool, items: &[T], index: usize) {
    if prefetching {
        prefetch(items, index);
    }
}
