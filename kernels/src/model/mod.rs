//! Learned CDF models. A model decides speed, never the answer: it is monotone over all of `u64`,
//! uses integers only, and so gives the same value on every path and in every process.

mod cdf;
mod line;
mod quantiles;
mod spread;

pub use cdf::Cdf;
pub use line::Line;
pub use spread::Spread;
