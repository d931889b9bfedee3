"""Fits a design's keys to measured traces. docs/fitting.md describes the method."""
