"""Private. Instance files and NetCDF."""
