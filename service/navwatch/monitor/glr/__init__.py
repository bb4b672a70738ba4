"""What each fault would do to the innovations, where the filter gives its matrices, and how well each one fits.

References: A. Willsky and H. Jones, "A generalized likelihood ratio approach to the detection and estimation of jumps
in linear systems"; P. de Jong and J. Penzer, "Diagnosing shocks in time series".
"""
