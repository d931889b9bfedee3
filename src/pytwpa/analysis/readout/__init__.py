"""Multiplexed readout: what many tones do to each other in one amplifier."""
