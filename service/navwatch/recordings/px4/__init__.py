"""PX4's logs."""
