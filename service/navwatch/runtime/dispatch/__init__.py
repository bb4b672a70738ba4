"""From the broker's messages to the monitor: queued, split, planned and served in turn."""
