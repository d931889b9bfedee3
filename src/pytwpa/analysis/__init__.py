"""Compression, gradients and figures of merit. Private: import from `pytwpa`."""
