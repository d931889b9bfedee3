"""Elements, their laws, and circuits as arrays. Private: import from `pytwpa`."""
