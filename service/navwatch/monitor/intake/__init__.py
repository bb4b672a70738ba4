"""From a message to numbers that the checks can trust: its shape, its time, and what is wrong with it."""
