"""The steady state under the strong tones, by harmonic balance."""
