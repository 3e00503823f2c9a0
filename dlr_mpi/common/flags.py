"""The kinds of warning, as a result file's `flags` holds them."""

import enum


class Flag(enum.IntFlag):
    """The values are part of the file format."""

    ERROR_LARGE = 1
    RANK_AT_MAX = 2
    SINGULAR_GRAMIAN = 4
    TOLERANCE_MISSED = 8
    UNSTABLE_STEP = 16
    OBSERVABLE_NOT_FINITE = 32
    STEP_ERROR_LARGE = 64
    COMPONENT_LOST = 128
    INNOVATION_LARGE = 256
