"""What every package shares: the error that users see, the array type, and the communicator."""
