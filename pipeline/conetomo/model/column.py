"""The columns of a block of events. `DEPOSIT` is the sum of the deposits."""

VERTEX, AXIS, ANGLE, ENERGY, DEPOSIT = slice(0, 3), slice(3, 6), 6, 7, 8
COLUMNS = 9
# A detailed block goes on with these, which are NaN where the store lacks them.
FIRST, LEVER, VIEW, FIRST_ERROR, SECOND_ERROR, LEVER_ERROR, UNORDERED, DETAILED = range(9, 17)
# And one for the sky with these.
TIME, POINTING_X, POINTING_Z, POINTED = 16, slice(17, 20), slice(20, 23), 23
