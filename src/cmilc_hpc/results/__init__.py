"""The results folder: what it holds, what each file depends on, and how it is read back."""
