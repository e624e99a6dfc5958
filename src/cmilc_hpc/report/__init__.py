"""The report: the figures of a run, their tables, and the page that holds them."""
