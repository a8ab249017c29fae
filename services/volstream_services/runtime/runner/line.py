"""The order in which a worker's underlyings get their turns."""

import heapq
from collections.abc import Callable, Collection
from itertools import count

from volstream_services.runtime.runner.holdings import Lane, Partition

_OTHERS_SHARE = 0.2  # of the time, which those that go first leave to the rest while both wait
_MOST_OWED_SECONDS = 0.05

_Place = tuple[float, int, Lane]


class Line:
    """The most out of date goes first: the one whose oldest waiting record was written longest ago.

    No wait counts from before a lane's last turn, so a long backlog or a wrong clock cannot starve the rest.
    """

    def __init__(self, first: Collection[str] = ()) -> None:
        self.first = frozenset(first)
        self._named: list[_Place] = []
        self._others: list[_Place] = []
        self._waiting: dict[Lane, Partition] = {}
        self._arrivals = count()
        self._owed_seconds = 0.0  # to the others

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def join(self, lane: Lane, partition: Partition, since: float) -> None:
        """One that is waiting already keeps its place."""
        if lane not in self._waiting:
            self._waiting[lane] = partition
            places = self._named if lane.underlying in self.first else self._others
            heapq.heappush(places, (max(since, lane.served_at), next(self._arrivals), lane))

    def next(self) -> tuple[Lane, Partition]:
        is_for_others = not self._named or (self._others and self._owed_seconds > _MOST_OWED_SECONDS)
        lane = heapq.heappop(self._others if is_for_others else self._named)[2]
        return lane, self._waiting.pop(lane)

    def served(self, lane: Lane, now: float, seconds: float) -> None:
        lane.served_at = now
        if not self._others:
            self._owed_seconds = 0.0
        elif lane.underlying in self.first:
            self._owed_seconds += seconds * _OTHERS_SHARE / (1 - _OTHERS_SHARE)
        else:
            self._owed_seconds = max(self._owed_seconds - seconds, -_MOST_OWED_SECONDS)

    def keep(self, is_kept: Callable[[Lane, Partition], bool]) -> None:
        self._waiting = {lane: held for lane, held in self._waiting.items() if is_kept(lane, held)}
        for places in (self._named, self._others):
            places[:] = sorted(place for place in places if place[2] in self._waiting)
