"""Small signals about a steady state, by the conversion matrix."""
