"""Private. Our own files: NetCDF, locks and atomic writes."""
