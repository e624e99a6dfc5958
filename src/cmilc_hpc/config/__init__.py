"""The config: its schema, its YAML, and its resolution into a plan."""
