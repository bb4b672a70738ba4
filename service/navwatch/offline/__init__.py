"""The monitor run over files and simulations, with no broker: replay, calibration and evaluation."""
