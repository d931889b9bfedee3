"""The `pytwpa` command. Private: its flags are the interface."""
