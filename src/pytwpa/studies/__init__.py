"""Sweeps, yield, compression and optimisation. Private: import from `pytwpa`."""
