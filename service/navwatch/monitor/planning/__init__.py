"""From a model and the settings to a plan: which tests run, at what level, on what state."""
