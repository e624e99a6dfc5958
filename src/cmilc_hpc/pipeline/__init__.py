"""The stages from frequency maps to r, on arrays. `driver.py` has their order from the channels to the spectra."""
