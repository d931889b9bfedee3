"""Netlists for other simulators. They need the dc state, so they sit above the solver."""
