"""The generalised likelihood ratio (GLR): how well each fault's signature fits the innovations, given the matrices.

`response` turns an epoch into a segment, `segments` joins them, and `history` keeps them and fits every fault.
References: A. Willsky and H. Jones, "A generalized likelihood ratio approach to the detection and estimation of jumps
in linear systems"; P. de Jong and J. Penzer, "Diagnosing shocks in time series".
"""
