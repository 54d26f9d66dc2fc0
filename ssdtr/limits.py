"""Sizes that ssdtr refuses to go past. Each is checked before the memory for it is taken."""

STAGES = 20
ARMS = 20
FACTOR_LEVELS = 200
DESIGN_COLUMNS = 1_000
SUPPORT_POINTS = 1_024
CLUSTERS = 200_000
FORMULA_LENGTH = 20_000
FORMULA_NESTING = 20
