"""Measured traces, as network analysers and people save them."""
