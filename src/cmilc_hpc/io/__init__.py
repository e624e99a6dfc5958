"""File formats: FITS, HDF5, text tables and logs."""
