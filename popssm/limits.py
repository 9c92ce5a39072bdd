"""Sizes far above real use, past which a request is taken for a mistake and refused."""

from popssm.errors import ModelError

MAX_YEARS = 2_000
MAX_STAGES = 500
MAX_SITES = 1_000
MAX_EXPRESSION_DEPTH = 200
MAX_LAG = 50
MAX_DRAW_BYTES = 8 * 2**30
LONGEST_GAP = 500  # years without a value; a longer one is a typing error


def check_memory(size: float, what: str, advice: str) -> None:
    if size > MAX_DRAW_BYTES:
        raise ModelError(
            f"{what} would take {size / 2**30:,.0f} GiB; the limit is "
            f"{MAX_DRAW_BYTES / 2**30:.0f} GiB. {advice}"
        )
