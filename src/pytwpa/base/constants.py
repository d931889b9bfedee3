"""Physical constants, exact in the SI."""

import math

PLANCK = 6.62607015e-34  # J·s, exact in the SI
BOLTZMANN = 1.380649e-23  # J/K, exact in the SI
PHI0 = PLANCK / (4 * math.pi * 1.602176634e-19)  # ħ/2e, the reduced flux quantum
TWO_PI = 2 * math.pi

FORMAT_VERSION = 1  # of stored results; raise it when an earlier release would misread them
