"""The models of the Galaxy."""
