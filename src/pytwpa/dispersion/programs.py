"""What the sweeps in `kernels.py` and those in `small_sweeps.py` must agree on.

numba renews its cache only when `kernels.py` changes, so delete the cache after a change here.
"""

# A branch is a postfix program that leaves its impedance (series) or admittance (shunt).
PUSH, ADD, INVERT, ADD_TWO_LEVEL = range(4)
HUGE = 1e60  # entries are rescaled past this, long before their products overflow
OFF_RESONANCE = 1e-25  # stands in for an exact zero, whose inverse must stay under HUGE
NO_DECAY = 1e-9  # a relative decay under this is rounding, and the flow of power decides instead
STANDING = 1e-12  # radians: a turn this near 0 or π has no sense of its own above rounding
