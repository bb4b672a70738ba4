"""HTTP: metrics, probes, the live page and the operator's routes."""
