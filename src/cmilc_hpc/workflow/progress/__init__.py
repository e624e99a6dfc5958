"""What `cmilc run` shows while it runs."""
