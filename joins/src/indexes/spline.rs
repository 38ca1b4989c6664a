//! The joins on a RadixSpline.

use ljcoord_kernels::index::DEFAULT_SPLINE_ERROR;
use ljcoord_kernels::index::structures::{RadixSpline, SplineHash};

use crate::indexed::{IndexType, Plain, join};
use crate::{Join, NumberParameter, Parameter, Settings};

pub const RS: Join = join::<RadixSpline, Plain>("rs-inlj", "RadixSpline with bounded search");
pub const RSHASH: Join =
    join::<SplineHash, Plain>("rshash-inlj", "chained table with a RadixSpline as its hash function");

pub const SPLINE_ERROR: NumberParameter = NumberParameter {
    flag: "spline-error",
    help: "The most by which a RadixSpline may miss a key's position",
    range: 1..=1 << 20,
    default: DEFAULT_SPLINE_ERROR,
};

impl IndexType for RadixSpline {
    const PARAMETERS: &[&dyn Parameter] = &[&SPLINE_ERROR];

    fn new(settings: &Settings) -> Self {
        Self { error: SPLINE_ERROR.get(settings) }
    }
}

impl IndexType for SplineHash {
    const PARAMETERS: &[&dyn Parameter] = &[&SPLINE_ERROR];

    fn new(settings: &Settings) -> Self {
        Self { error: SPLINE_ERROR.get(settings) }
    }
}
