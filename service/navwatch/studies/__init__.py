"""Design, calibration, evaluation and replay: the monitor with no broker. They return figures and draw nothing."""
