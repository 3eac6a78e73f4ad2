//! A histogram of durations that is fine enough for percentiles. Each bucket's middle is within 7% of
//! all that it holds.

use std::ops::AddAssign;
use std::time::Duration;

/// A bucket is a float's exponent and the first three bits of its mantissa. These are the other bits.
const DROPPED_BITS: u32 = 20;

/// Only the buckets that hold something, in order.
#[derive(Clone, Default)]
pub(crate) struct FineHistogram(Vec<(u32, u64)>);

impl FineHistogram {
    pub(crate) fn time(&mut self, took: Duration) {
        self.add(took.as_secs_f32().to_bits() >> DROPPED_BITS, 1);
    }

    /// The middle of each bucket in seconds, and its count.
    pub(crate) fn buckets(&self) -> impl Iterator<Item = (f32, u64)> {
        let middle = |bucket: u32| f32::from_bits((2 * bucket + 1) << (DROPPED_BITS - 1));
        self.0.iter().map(move |(bucket, count)| (middle(*bucket), *count))
    }

    fn add(&mut self, bucket: u32, count: u64) {
        match self.0.binary_search_by_key(&bucket, |(known, _)| *known) {
            Ok(index) => self.0[index].1 += count,
            Err(index) => self.0.insert(index, (bucket, count)),
        }
    }
}

impl AddAssign<&Self> for FineHistogram {
    fn add_assign(&mut self, other: &Self) {
        other.0.iter().for_each(|(bucket, count)| self.add(*bucket, *count));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_duration_is_estimated_within_7_percent() {
        for step in 0..2000 {
            let (seconds, mut histogram) = (1e-5 * 1.01_f32.powi(step), FineHistogram::default());
            histogram.time(Duration::from_secs_f32(seconds));
            let (middle, count) = histogram.buckets().next().unwrap();
            assert!((middle / seconds - 1.0).abs() < 0.07 && count == 1, "{seconds}: {middle}");
        }
    }
}
