"""The search for a design that meets its target."""
