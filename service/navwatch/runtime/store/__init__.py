"""The state directory: the journal of alarms and the checkpoints of nodes."""
