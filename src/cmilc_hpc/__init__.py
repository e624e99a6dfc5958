"""Constrained moment ILC, from frequency maps to r."""

__version__ = "0.1.0"
