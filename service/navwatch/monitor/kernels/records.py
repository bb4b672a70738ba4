"""The records that kernels work on, and the codes in them.

Each record has planned fields, which follow from the model and settings, and state fields, which a checkpoint
stores by name. Renaming a state field, or changing what a code in one means, changes the checkpoint format.
"""

from typing import Any

import numpy as np

Record = Any
Records = Any

# Roles, and the states of a test.
OFF, ADVISORY, ALARM = range(3)
NO_DATA, WARMING_UP, UNOBSERVABLE, OK, EXCEEDED = range(5)

# Where each test sits among its subject's. Four banks of component tests follow a source's own.
CR2, CR2_ROLLING = range(2)
NIS, LIMIT, WISHART_SUM, WISHART_MAX, REGIONAL_CHI2, MEAN = range(6)
WHITENESS, REGIONAL_F, GLOBAL_CHI2, LOCAL_F, LOW_VARIANCE, FIRST_BANK = range(6, 12)
COMPONENT, MEASUREMENT, PROCESS, STATE, BANKS = range(5)
BANK_NORMAL, BANK_T, BANK_REGIONAL_CHI2, BANK_REGIONAL_F, BANK_GLOBAL_CHI2, BANK_SIZE = range(6)

# An epoch's fields. Each source adds four.
F_T, F_SEQ, F_BOOT, F_RESET, F_X, F_P, F_PHI, F_Q, F_B, F_PRIOR, FIRST_SOURCE = range(11)
F_D, F_S, F_R, F_H, SOURCE_SIZE = range(5)

# What can be wrong with a field.
SOUND, MISSING, SHAPE, NON_FINITE, NOT_POSITIVE, ASYMMETRIC, INDEFINITE, OVERFLOW = range(8)

GAUSS_MARKOV, RANDOM_WALK, LINEAR, REPORTED = range(4)

# A sensor's references: 1 and 2 roll. The held one outlives a filter reset during an alarm.
FIXED, HELD, REFERENCES = 0, 3, 4

# In `held`: that reference says what was normal before the alarm, or else that is lost and only a rearm clears it.
# UNCONFIRMED: the references are from a checkpoint older than the alarm, and have yet to show its drift.
REMEMBERED, FORGOTTEN, UNCONFIRMED = 1, 2, 3

# Columns of a source's ring: time, raw NIS, NIS after shrinking, product with the previous row, whitened d.
RING_T, RING_NIS, RING_Q, RING_LAG, RING_Z = range(5)

HUGE = 1e300
"""Stands for a statistic that is infinite or not a number, so that it exceeds and can still be written as JSON."""


def _fields(floats: str = "", integers: str = "") -> list[tuple[Any, ...]]:
    """`name:3` is a field of three values."""
    return [
        (name, kind, (int(size),)) if size else (name, kind)
        for names, kind in ((floats, "<f8"), (integers, "<i8"))
        for name, _, size in (word.partition(":") for word in names.split())
    ]


def _record(planned: list[tuple[Any, ...]], state: list[tuple[Any, ...]]) -> tuple[np.dtype[Any], list[str]]:
    return np.dtype(planned + state, align=True), [field[0] for field in state]


TEST, TEST_STATE = _record(
    # The threshold is `level`, times the entry of the table at `table` for tests that have one.
    _fields("level", "role table"),
    # `peak` and `old_peak` cover this and the last peak period, and `plot_peak` the time since the last plotted
    # point. `run` counts exceedances since `since`.
    _fields("statistic threshold ratio peak old_peak plot_peak max_ratio t since", "checks exceedances run axis state"),
)

SUBJECT, SUBJECT_STATE = _record(
    # Every subject: its tests, how many of them could alarm, its dimension, and sigma_scale squared.
    _fields("scale2", "first_test alarming n")
    # Sensors. `order` lists the m propagated states, the sensor's own n first. The rest are offsets.
    + _fields("period resolution prior_t", "m dynamics order parameters prior prior_n schedule schedule_rows")
    + _fields("", "x P1 ceiling means P2s phi Q")
    # Sources. `radius2` is where innovations are shrunk; a bank with no width is off.
    + _fields("radius2", "whitens field d L ring sum long_sum scatter bank:4 width:4 bank_remembers:4"),
    # Every subject: when it last had usable data and how often that comes; its alarm; what was wrong this epoch.
    _fields("fed_t interval quiet fault_value", "fed active event bad_run fault fault_field fault_index")
    # Sensors. `t` is the time of the references, and `step` the time over which phi and Q hold.
    + _fields("t step noise anchor_t:3 due:3 calm_t:3 ratios:3 K:3", "started restart diagonal held off_schedule")
    # Sources. The sums of shrunk NIS cover the window, the long window, and all that has left the window.
    + _fields("window_q long_q past_q lag:2 unused_t jump_t", "count unused jumped"),
)

NODE, NODE_STATE = _record(
    _fields("least_period clear_ratio clear_time", "states inputs sensors sources window long_window confirm single"),
    # `admitted` lets one epoch past the time check; `doubted` is set until the next confirms a jump in time.
    _fields("t period seq boot", "epochs resets lost admitted doubted restart faults refused_run"),
)

FIELD = np.dtype(_fields("", "at rows columns start count cursor"), align=True)
"""One field of a frame. `at` is its offset in the current epoch, or -1. A vector has no columns."""

MALFORMED = -1
"""In `rows`: the field was not an array of numbers."""
