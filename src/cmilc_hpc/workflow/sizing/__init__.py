"""How large each job is, and what it therefore asks of the machine."""
