//! Sweeps, result store and plots for ljcoord.
