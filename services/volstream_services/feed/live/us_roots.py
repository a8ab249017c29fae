"""The roots under which a US underlying's options are listed, and their terms. No US source states those."""

from volstream.market.conventions import Convention
from volstream.market.conventions.catalogue import Conventions
from volstream.market.quotes import Terms


class UsRoots:
    def __init__(self, conventions: Conventions) -> None:
        self._conventions = conventions
        self._roots: dict[str, list[str]] = {}
        # Aliases follow their root and share its rules. They are vendors' names, bar that of its weeklies.
        seen: set[int] = set()
        for root, rules in conventions.roots.items():
            if id(rules) not in seen or root == f"{rules.underlying}W":
                self._roots.setdefault(rules.underlying, []).append(root)
            seen.add(id(rules))

    def rules(self, name: str) -> Convention:
        rules = self._conventions.find(name)
        if rules and rules.zone.key == "America/New_York":  # BTC is also a US fund
            return rules
        return self._conventions.of_market("us-equity", name)

    def of(self, name: str) -> list[str]:
        underlying = self.rules(name).underlying
        return [root.replace(".", "") for root in self._roots.get(underlying, [underlying])]

    def terms(self, name: str) -> Terms:
        rules = self.rules(name)
        return Terms.only(
            american=rules.exercise == "american",
            separate_futures=rules.separate_futures,
            market=rules.market if rules.market in self._conventions.markets else None,
            indicative=False,
        )
