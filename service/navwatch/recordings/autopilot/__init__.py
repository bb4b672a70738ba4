"""What the readers of PX4's and ArduPilot's logs share: from time series to models and epochs."""
