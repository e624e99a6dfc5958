"""The sphere: pixelisations, harmonic transforms, needlets and frames."""
