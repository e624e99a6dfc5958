"""`cmilc doctor`: a test of the installation, where the jobs will run."""
