"""The sky and the instruments that see it: bands, beams, spectra and their moments, the CMB and the noise."""
