"""What every layer uses: errors, units, limits, checks and files. Private."""
