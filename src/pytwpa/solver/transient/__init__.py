"""The circuit in the time domain. docs/transient.md derives the method."""
