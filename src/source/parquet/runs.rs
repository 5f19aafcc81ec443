//! Counting the numbers in Parquet's hybrid of run-length encoding and bit packing, without storing them.
//! The `parquet` crate's decoder for it is private, and its readers take twice as long.
//!
//! Each run starts with a varint `h`. If that is even, `h / 2` copies of one number follow, which is
//! stored once in whole bytes. Otherwise `h / 2` groups of eight numbers follow, packed from the lowest bit.

use super::thrift::varint;

const MAX_HEADER_BYTES: usize = 5;
/// Four numbers of up to this many bits fit one word.
const MAX_WIDTH: usize = 16;

/// How often each number below some limit has occurred, in fewer than 2³² numbers.
pub(super) struct Histogram {
    /// Four sums for each number. Neighbours are often equal, and would wait for each other's.
    lanes: Vec<[u32; 4]>,
}

impl Histogram {
    pub fn new(limit: usize) -> Self {
        Self { lanes: vec![[0; 4]; limit] }
    }

    /// Adds the first `count` numbers of `bytes`, each `width` bits wide. `None` if there are fewer,
    /// or one is too large or too wide.
    pub fn add(&mut self, mut bytes: &[u8], width: usize, mut count: usize) -> Option<()> {
        if width > MAX_WIDTH {
            return None;
        }
        while count > 0 {
            let before = bytes.len();
            let header = varint(&mut bytes).ok().filter(|_| before - bytes.len() <= MAX_HEADER_BYTES)? as usize;
            if header.is_multiple_of(2) {
                let length = (header / 2).min(count);
                let number =
                    bytes.split_off(..width.div_ceil(8))?.iter().rfold(0, |high, &low| high << 8 | usize::from(low));
                self.lanes.get_mut(number)?[0] += length as u32;
                count -= length;
            } else {
                // The last group is padded, though some writers leave the padding out.
                let length = (header / 2).saturating_mul(8).min(count);
                self.add_packed(bytes, width, length)?;
                bytes.split_off(..(length * width).div_ceil(8))?;
                count -= length;
            }
        }
        Some(())
    }

    fn add_packed(&mut self, bytes: &[u8], width: usize, count: usize) -> Option<()> {
        let lanes = &mut self.lanes[..];
        let mut add = |first: usize, count: usize| {
            let mut word = word_at(bytes, first * width / 8) >> (first * width % 8);
            for lane in 0..count {
                lanes.get_mut((word & ((1 << width) - 1)) as usize)?[lane] += 1;
                word >>= width;
            }
            Some(())
        };
        for four in 0..count / 4 {
            add(4 * four, 4)?;
        }
        add(count / 4 * 4, count % 4)
    }

    pub fn into_counts(self) -> Vec<u64> {
        self.lanes.iter().map(|lanes| lanes.iter().sum::<u32>().into()).collect()
    }
}

/// Eight bytes, with zeros for those past the end.
#[inline]
fn word_at(bytes: &[u8], start: usize) -> u64 {
    let rest = bytes.get(start..).unwrap_or_default();
    match rest.first_chunk() {
        Some(&word) => u64::from_le_bytes(word),
        None => rest.iter().rfold(0, |high, &low| high << 8 | u64::from(low)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counts(bytes: &[u8], width: usize, count: usize, limit: usize) -> Option<Vec<u64>> {
        let mut histogram = Histogram::new(limit);
        histogram.add(bytes, width, count).map(|()| histogram.into_counts())
    }

    #[test]
    fn runs_are_counted_up_to_their_padding_and_never_past_their_bytes() {
        // 200 fives, and then the specification's example of 0 to 7 in three bits each.
        let bytes = [0x90, 0x03, 5, 0x03, 0b1000_1000, 0b1100_0110, 0b1111_1010];
        assert_eq!(counts(&bytes, 3, 208, 8), Some(vec![1, 1, 1, 1, 1, 201, 1, 1]));
        assert_eq!(counts(&bytes[..6], 3, 205, 6), Some(vec![1, 1, 1, 1, 1, 200]));
        assert_eq!(counts(&[0x06, 0x03], 0, 9, 1), Some(vec![9]));
        for (bytes, width, count, limit) in
            [(&bytes[..], 3, 209, 8), (&bytes[..6], 3, 208, 8), (&bytes, 3, 208, 7), (&bytes, 17, 1, 8)]
        {
            assert_eq!(counts(bytes, width, count, limit), None);
        }
    }
}
