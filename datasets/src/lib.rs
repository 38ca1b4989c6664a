//! Key generators and SOSD files for ljcoord.
