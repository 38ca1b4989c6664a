//! Rows sorted into numbered groups, by counting.

/// Stands where there is no row, or no group.
pub(super) const NO_ROW: u32 = u32::MAX;

pub(super) struct Groups {
    /// The rows of one group after those of the other, ascending within each.
    rows: Vec<u32>,
    /// Where each group starts, and then where the last ends.
    starts: Vec<u32>,
}

impl Groups {
    /// `group_of_row` has a number below `count` for each row, or [`NO_ROW`] for a row in no group.
    pub fn new(group_of_row: &[u32], count: usize) -> Self {
        let members = || group_of_row.iter().enumerate().filter(|&(_, &group)| group != NO_ROW);
        let mut starts = vec![0u32; count + 1];
        members().for_each(|(_, &group)| starts[group as usize] += 1);
        let mut end = 0;
        for start in &mut starts {
            end += *start;
            *start = end;
        }
        // Each group is filled from its end, which leaves its start behind.
        let mut rows = vec![0; end as usize];
        for (row, &group) in members().rev() {
            starts[group as usize] -= 1;
            rows[starts[group as usize] as usize] = row as u32;
        }
        Self { rows, starts }
    }

    #[inline]
    pub fn rows(&self, group: u32) -> &[u32] {
        &self.rows[self.starts[group as usize] as usize..self.starts[group as usize + 1] as usize]
    }
}
