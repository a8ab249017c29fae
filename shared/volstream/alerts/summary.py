"""How many alerts came, how long they lived, and how they ended."""

from collections import Counter
from dataclasses import dataclass, field
from typing import get_args

from volstream.alerts.alert import Outcome, State


@dataclass(slots=True)
class AlertTally:
    """Of one kind of alert."""

    states: Counter[State] = field(default_factory=Counter)
    outcomes: Counter[Outcome] = field(default_factory=Counter)
    lives: Counter[float] = field(default_factory=Counter)  # seconds to three digits, which bounds memory

    def add(self, state: State, outcome: Outcome | None, age_seconds: float) -> None:
        self.states[state] += 1
        if outcome is not None:
            self.outcomes[outcome] += 1
            self.lives[float(f"{age_seconds:.3g}")] += 1

    def figures(self) -> dict[str, float | None]:
        return {
            "opened": self.states["open"],
            "updates": self.states["update"],
            "still_open": self.states["open"] - self.states["close"],
            "median_life_seconds": self._median_life(),
            "longest_life_seconds": max(self.lives, default=None),
        } | {outcome: self.outcomes[outcome] for outcome in get_args(Outcome)}

    def _median_life(self) -> float | None:
        passed = 0
        for life, count in sorted(self.lives.items()):
            passed += count
            if 2 * passed >= self.lives.total():
                return life
        return None
