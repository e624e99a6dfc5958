"""The likelihoods of r."""
