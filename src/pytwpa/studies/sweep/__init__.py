"""Many simulations into one folder, on workers or on a cluster."""
