"""A circuit in the solver's terms: its network, its tones and their sampling."""
