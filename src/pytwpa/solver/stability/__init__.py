"""Whether a steady state lasts: its growing modes, counted by the argument principle."""
