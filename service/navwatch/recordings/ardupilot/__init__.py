"""ArduPilot's logs."""
