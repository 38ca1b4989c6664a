//! The ratio of two sides' times, with its confidence interval.
//!
//! The runs are paired: the n-th of each side had the same seed, and they ran within moments of each other. The
//! logarithms of the pairs' ratios are taken to be normal, which gives Student's interval around their mean.

/// The factors of a two-sided 95% interval, for 1 to 12 degrees of freedom.
const STUDENT: [f64; 12] =
    [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228, 2.201, 2.179];

#[derive(Clone, Copy, Debug)]
pub struct Ratio {
    /// The geometric mean over the pairs.
    pub mean: f64,
    /// The ends of the 95% confidence interval. For one pair there is none, and both are the mean.
    pub low: f64,
    pub high: f64,
    pub pairs: usize,
}

impl Ratio {
    /// `slower` over `faster`. None without any pair.
    pub fn of(slower: &[f64], faster: &[f64]) -> Option<Self> {
        let ratios: Vec<f64> = slower.iter().zip(faster).map(|(a, b)| a / b).collect();
        // Counting from the first keeps equal ratios exact.
        let first = *ratios.first()?;
        let logarithms: Vec<f64> = ratios.iter().map(|ratio| (ratio / first).ln()).collect();
        let pairs = ratios.len();
        let mean = logarithms.iter().sum::<f64>() / pairs as f64;
        let squares: f64 = logarithms.iter().map(|value| (value - mean).powi(2)).sum();
        let margin = match pairs - 1 {
            0 => 0.0,
            freedom => student(freedom) * (squares / (freedom * pairs) as f64).sqrt(),
        };
        let [mean, low, high] = [mean, mean - margin, mean + margin].map(|value| first * value.exp());
        Some(Self { mean, low, high, pairs })
    }
}

/// Beyond the table, the start of the factor's expansion in 1 / `freedom` is exact to three digits.
fn student(freedom: usize) -> f64 {
    let inverse = 1.0 / freedom as f64;
    STUDENT.get(freedom - 1).copied().unwrap_or(1.96 + 2.372 * inverse + 2.823 * inverse * inverse)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_interval_is_students_on_the_logarithms_of_paired_runs() {
        // The pairs' ratios are 1, 2 and 4, whose logarithms have the mean ln 2 and the deviation ln 2.
        let ratio = Ratio::of(&[3.0, 2.0, 8.0], &[3.0, 1.0, 2.0, 9.0]).unwrap();
        let factor = 2_f64.powf(4.303 / 3_f64.sqrt());
        for (got, expected) in [(ratio.mean, 2.0), (ratio.low, 2.0 / factor), (ratio.high, 2.0 * factor)] {
            assert!((got - expected).abs() < 1e-9, "{ratio:?}");
        }
        for (freedom, expected) in [(13, 2.160), (30, 2.042), (120, 1.980)] {
            assert!((student(freedom) - expected).abs() < 0.002);
        }
    }
}
