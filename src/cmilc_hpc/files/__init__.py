"""The files: the only code that opens one."""
