"""When a root's options trade and settle, how they are exercised, and what their prices are in."""

from volstream.market.conventions.catalogue import Conventions, load_conventions
from volstream.market.conventions.convention import Convention

__all__ = ["Convention", "Conventions", "load_conventions"]
