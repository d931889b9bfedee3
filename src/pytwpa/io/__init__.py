"""Files in and out. Private: import from `pytwpa`."""
