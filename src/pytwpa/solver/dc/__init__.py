"""The dc state under bias currents and external flux."""
