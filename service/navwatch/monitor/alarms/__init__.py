"""Alarms: `latch` raises and clears them, `drift_clearing` holds a sensor's, and `book` keeps and publishes them."""
