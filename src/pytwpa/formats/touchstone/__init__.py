"""Touchstone files and scikit-rf Networks."""
