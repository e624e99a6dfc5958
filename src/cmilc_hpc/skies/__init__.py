"""The skies: CMB, foregrounds and noise."""
