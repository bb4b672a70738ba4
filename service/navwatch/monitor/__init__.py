"""References, windows, tests and alarms. No I/O, no clock and no asyncio: replay and the service share it."""
