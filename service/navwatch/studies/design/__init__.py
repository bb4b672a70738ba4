"""Answers before a voyage: thresholds, schedules, and what will be caught how soon."""
