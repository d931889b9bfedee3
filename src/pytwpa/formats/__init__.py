"""Readers of other programs' files. Private: import from `pytwpa`."""
