//! Collects the distinct numbers of one list after another.

/// The workspace of one thread. It takes one bit for each number, so many threads can afford one each.
pub struct Distinct {
    seen: Vec<u64>,
    found: Vec<u32>,
}

impl Distinct {
    /// For numbers below `count`.
    pub fn new(count: usize) -> Self {
        Self { seen: vec![0; count.div_ceil(64)], found: Vec::new() }
    }

    #[inline(always)]
    pub fn extend(&mut self, numbers: impl IntoIterator<Item = u32>) {
        for number in numbers {
            let (word, bit) = (&mut self.seen[number as usize / 64], 1 << (number % 64));
            if *word & bit == 0 {
                *word |= bit;
                self.found.push(number);
            }
        }
    }

    /// Moves the numbers into `list` in ascending order, and is then ready for the next.
    pub fn finish(&mut self, list: &mut Vec<u32>) {
        self.found.iter().for_each(|&number| self.seen[number as usize / 64] = 0);
        self.found.sort_unstable();
        list.append(&mut self.found);
    }
}
