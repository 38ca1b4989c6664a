//! Named segments that outlive a run.
