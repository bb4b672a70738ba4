"""Thresholds for a filter that is not consistent, learnt as it runs or calibrated beforehand.

scatter             measures a subject's variance and correlation, and judges whether they are as the filter states
peaks               notes how high each statistic goes while all is well
learner             turns both into a factor on each exact threshold: this is where a threshold is learnt
calibration_stats   does the same over several runs that are known to be healthy
parameters          every number that these rest on
"""
