"""When the filters' state deserves an alert. Each condition ends well short of where it began."""

import math
from collections.abc import Collection

from volstream.filtering.particles import Cloud
from volstream.filtering.reading import RegimeSignal, SignalName

_SURELY_HIGH, _STILL_HIGH = 0.99, 0.3
# Variances this many times apart are more than the noise of a few dozen returns.
BURST = 3.0
_STILL_RISEN = 1.5


def disagreement(cloud: Cloud, implied: float, ratio: float, held: Collection[str]) -> RegimeSignal | None:
    """Returns and options disagree once the whole band of the returns' vol is `ratio` times away."""
    realised = cloud.mean()
    is_above = realised > implied
    name: SignalName = "returns_above_options" if is_above else "returns_below_options"

    def apart(variance: float) -> float:
        return math.sqrt(variance / implied if is_above else implied / variance)

    # The mean alone decides when a signal ends, and so spares nearly every step the sort behind a band.
    if apart(realised) < math.sqrt(ratio):
        return None
    if name not in held and apart(cloud.band()[0 if is_above else 1]) < ratio:
        return None
    returns, options = math.sqrt(realised), math.sqrt(implied)
    text = f"returns show a vol of {returns:.1%}, where short-dated options imply {options:.1%}"
    return RegimeSignal(name=name, size=abs(returns - options), text=text)


def high_regime(
    probability: float, rise: float, vols: tuple[float, float], held: Collection[str]
) -> RegimeSignal | None:
    """`rise` is the variance of returns or of options, over its level when the low state last held.

    New parameters can relabel a market that has not changed, and the rise tells that case apart.
    """
    if "high_regime" in held:
        holds = probability > _STILL_HIGH and rise > _STILL_RISEN
    else:
        holds = probability > _SURELY_HIGH and rise > BURST
    if not holds:
        return None
    low, high = vols
    text = f"returns have moved from the state with a vol of {low:.1%} to the one with {high:.1%}"
    return RegimeSignal(name="high_regime", size=high - low, text=text)
