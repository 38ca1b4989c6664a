//! Messages, framing, job and report types of ljcoord.
