"""SPICE netlists, in the dialects of JoSIM, WRspice and ngspice."""
