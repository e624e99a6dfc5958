"""The steps: one module per rule, each of which reads, calls the maths, and writes."""
