"""From checks to what a person is told: alarms, how long they stand, and their likely cause."""
