"""`load` and `export`: whole results and designs, in and out. Private."""
