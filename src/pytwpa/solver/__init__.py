"""Harmonic balance on the compiled core. Private: import from `pytwpa`."""
