"""Bandpowers: masks, MASTER, the cross-spectrum of splits, and transfer functions."""
