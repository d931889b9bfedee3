"""Derivatives of the scattering matrix, by the adjoint method."""
