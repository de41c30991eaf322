"""The columns of a block of events. `DEPOSIT` is the sum of the deposits."""

VERTEX, AXIS, ANGLE, ENERGY, DEPOSIT = slice(0, 3), slice(3, 6), 6, 7, 8
COLUMNS = 9
# The further columns of a detailed block. They are NaN where the store lacks them.
FIRST, LEVER, VIEW, FIRST_ERROR, SECOND_ERROR, LEVER_ERROR, UNORDERED, DETAILED = range(9, 17)
# The further columns of a block for the sky. One for a moving camera ends with the time.
TIME, POINTING_X, POINTING_Z, POINTED = 16, slice(17, 20), slice(20, 23), 23
TIMED = TIME + 1
