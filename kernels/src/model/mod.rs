//! Learned CDF models. A model decides speed, never the answer: it is monotone over all of `u64`,
//! uses integers only, and so gives the same value on every path and in every process.

mod cdf;
mod forest;
mod leaves;
mod line;
mod quantiles;
mod range;
mod rmi;
mod spread;

pub use cdf::Cdf;
pub use leaves::{Leaf, leaves};
pub use line::Line;
pub use range::KeyRange;
pub(crate) use rmi::SampledRmi;
pub use spread::Spread;
