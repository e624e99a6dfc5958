"""The interface for arrays in memory."""
