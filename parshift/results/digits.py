"""Writing a value with the digits that its error justifies."""

import math
from decimal import ROUND_CEILING, Context, Decimal

_DIGITS_WITHOUT_A_BAR = 4


def justified(value: float, error: float) -> tuple[str, str]:
    """The value up to its first uncertain digit, and a bar that covers that rounding too."""
    if not math.isfinite(error):
        return f"{value:.{_DIGITS_WITHOUT_A_BAR}g}", "?"
    exact, bar = Decimal(value), Decimal(max(error, math.ulp(value)))
    rounded = exact.quantize(Decimal(1).scaleb(bar.adjusted()), context=Context(prec=30))
    upwards = Context(prec=2, rounding=ROUND_CEILING)
    return f"{rounded:g}", f"{float(upwards.add(bar, abs(rounded - exact))):.1e}"
