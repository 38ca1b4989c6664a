//! The run-time choice of instruction set, and the memory hints that kernels share.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod classify;
mod isa;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;

pub(crate) use classify::classify;
pub(crate) use isa::{Isa, MOST_LANES, lanes, sum_of_lanes};

/// The code path that kernels take. A value proves that the CPU runs its path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Simd(pub(crate) Path);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Path {
    Portable(portable::Portable),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "aarch64")]
    Neon(neon::Neon),
}

/// Evaluates `$body` with `$isa` as the [`Isa`] of a [`Simd`], in a function that is compiled for it.
macro_rules! with_isa {
    ($simd:expr, |$isa:ident| $body:expr) => {
        match $simd.0 {
            $crate::simd::Path::Portable($isa) => $isa.run(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Path::Avx2($isa) => $isa.run(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Path::Avx512($isa) => $isa.run(
                #[inline(always)]
                || $body,
            ),
            #[cfg(target_arch = "aarch64")]
            $crate::simd::Path::Neon($isa) => $isa.run(
                #[inline(always)]
                || $body,
            ),
        }
    };
}

/// As [`with_isa!`], with an [`Isa`] of just four lanes. It is for a few steps within [`Simd::run`].
macro_rules! with_four_lanes {
    ($simd:expr, |$isa:ident| $body:expr) => {
        match $simd.with_four_lanes().0 {
            $crate::simd::Path::Portable($isa) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Path::Avx2($isa) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Path::Avx512(_) => unreachable!("it has eight lanes"),
            #[cfg(target_arch = "aarch64")]
            $crate::simd::Path::Neon($isa) => $body,
        }
    };
}
pub(crate) use {with_four_lanes, with_isa};

impl Simd {
    /// Plain Rust, which gives the same answers as every other path.
    pub const PORTABLE: Self = Self(Path::Portable(portable::Portable));

    /// The fastest path on this CPU, as far as we have measured.
    pub fn detect() -> Self {
        match Self::paths().last().expect("every CPU runs the portable path") {
            #[cfg(target_arch = "x86_64")]
            Self(Path::Avx512(isa)) if !isa.is_known_to_be_faster() => Self(Path::Avx2(isa.avx2())),
            widest => widest,
        }
    }

    /// Every path that this CPU runs.
    pub fn available() -> Vec<Self> {
        Self::paths().collect()
    }

    fn paths() -> impl Iterator<Item = Self> {
        let paths = [
            Some(Self::PORTABLE.0),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Path::Avx2),
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(Path::Avx512),
            #[cfg(target_arch = "aarch64")]
            neon::Neon::detect().map(Path::Neon),
        ];
        paths.into_iter().flatten().map(Self)
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            Path::Portable(_) => "portable",
            #[cfg(target_arch = "x86_64")]
            Path::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Path::Avx512(_) => "avx512",
            #[cfg(target_arch = "aarch64")]
            Path::Neon(_) => "neon",
        }
    }

    /// This path, or AVX2 in place of AVX-512.
    #[inline(always)]
    pub(crate) fn with_four_lanes(self) -> Self {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Path::Avx512(isa) => Self(Path::Avx2(isa.avx2())),
            _ => self,
        }
    }

    pub(crate) fn lanes(self) -> usize {
        if self == self.with_four_lanes() { 4 } else { 8 }
    }

    /// Runs a kernel of plain Rust, which the compiler may turn into vectors. Only inlined code gains: mark the
    /// closure and what it calls `#[inline(always)]`.
    ///
    /// Both of x86's paths share the copy for AVX2, as a third copy of these many kernels is slow to compile.
    #[inline]
    pub fn run<T>(self, kernel: impl FnOnce() -> T) -> T {
        match self.with_four_lanes().0 {
            #[cfg(target_arch = "x86_64")]
            Path::Avx2(isa) => isa.run(kernel),
            _ => portable::Portable.run(kernel),
        }
    }
}

/// Whether [`prefetch`] does anything on this architecture.
pub const CAN_PREFETCH: bool = cfg!(any(target_arch = "x86_64", target_arch = "aarch64"));

/// Asks for the cache line of `items[index]`. An index past the end is harmless.
#[inline(always)]
pub fn prefetch<T>(items: &[T], index: usize) {
    let address = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults or writes, and SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch never faults or writes.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// [`prefetch`], for a kernel that can also run without.
#[inline(always)]
pub(crate) fn prefetch_if<T>(prefetching: bool, items: &[T], index: usize) {
    if prefetching {
        prefetch(items, index);
    }
}
