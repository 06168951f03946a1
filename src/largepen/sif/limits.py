"""Limits on what a file may ask for, each well above any use in the CUTEst collection."""

MAX_FILE_BYTES = 256 * 2**20
MAX_CARD_EXECUTIONS = 200_000_000  # each pass of a loop counts its cards again
MAX_ENTRIES = 50_000_000  # names and coefficients that the cards declare
MAX_COMBINED = 2_000_000  # coefficients that D groups copy from other groups
MAX_ARRAY_VALUES = 10_000_000  # that loops store in real arrays
MAX_LOOP_PASSES = 20_000_000
MAX_LOOP_DEPTH = 10  # the format itself allows three
MAX_INTEGER = 2**53
MAX_EXPRESSION_DEPTH = 50
MAX_OPERATIONS = 200_000  # in one element or group type, with its derivatives
MAX_TYPE_VARIABLES = 1_000
