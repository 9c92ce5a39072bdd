"""Sizes far above real use, past which a request is taken for a mistake and refused."""

MAX_YEARS = 2_000
MAX_STAGES = 500
MAX_SITES = 1_000
MAX_EXPRESSION_DEPTH = 200
MAX_LAG = 50
MAX_DRAW_BYTES = 8 * 2**30
LONGEST_GAP = 500  # years without a value; a longer one is a typing error
