"""What the maps' values say about their labels."""
