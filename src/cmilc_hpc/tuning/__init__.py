"""The search for the method of lowest delta_r."""
