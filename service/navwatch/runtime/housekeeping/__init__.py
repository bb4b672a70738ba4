"""What the service does by the wall clock, and not for a message."""
