"""The columns of a block of events. The last is the sum of the deposits."""

VERTEX, AXIS, ANGLE, ENERGY, DEPOSIT = slice(0, 3), slice(3, 6), 6, 7, 8
COLUMNS = 9
