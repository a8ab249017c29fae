"""Stand-ins for the sources of US options, which all play one chain."""

import hashlib
import socket
import threading
from contextlib import suppress
from socketserver import StreamRequestHandler, ThreadingTCPServer
from zoneinfo import ZoneInfo

import databento_dbn as dbn

from tests.support.venues.base import KEY, StandIn, share_chain
from volstream.market.clock import from_micros

DAY_NANOS = 86_400 * 10**9


def occ(contract, root="AAPL"):
    return f"{root}{from_micros(contract[0]):%y%m%d}{'PC'[contract[2]]}{round(1000 * contract[1]):08d}"


def metadata(dataset="OPRA.PILLAR"):
    return dbn.Metadata(dataset, 0, None, dbn.SType.INSTRUMENT_ID, None).encode()


def definition(number, contract, root="AAPL"):
    kind, add = [dbn.InstrumentClass.PUT, dbn.InstrumentClass.CALL][contract[2]], dbn.SecurityUpdateAction.ADD
    terms = {
        "expiration": contract[0] * 1000 // DAY_NANOS * DAY_NANOS,
        "strike_price": round(1e9 * contract[1]),
    }
    return bytes(
        dbn.InstrumentDefMsg(
            30, number, 1, 1, 1, 1, occ(contract, f"{root:6}"), root, "OPT", kind, add, **terms
        )
    )


def best_quote(number, quote):
    bid, ask = (round(1e9 * price) or dbn.UNDEF_PRICE for price in quote[:2])
    level = dbn.ConsolidatedBidAskPair(
        bid_px=bid, ask_px=ask, bid_sz=bool(quote.bid), ask_sz=2 * bool(quote.ask)
    )
    fields = {"rtype": 192, "publisher_id": 30, "instrument_id": number, "ts_event": dbn.UNDEF_TIMESTAMP}
    fields |= {"price": dbn.UNDEF_PRICE, "size": 0, "side": dbn.Side.NONE, "ts_recv": quote.millis * 10**6}
    return bytes(dbn.CBBOMsg(**fields, levels=level))


def system(text, code):
    return bytes(dbn.SystemMsg(1, text, code))


class _Shares(StandIn):
    name, source = "AAPL", staticmethod(share_chain)


class Databento(_Shares):
    """It deals out other ids in each session, and replays only what is as new as `start`."""

    venue, rest_url, ends_on_unknown_root = "databento", None, False

    def __enter__(self):
        stand_in, self.starts, self.parents, self._client = self, [], [], None

        class Session(StreamRequestHandler):
            def handle(self):
                with suppress(OSError, KeyError):
                    stand_in._session(self)

        server = ThreadingTCPServer(("127.0.0.1", 0), Session)
        server.daemon_threads = True
        self._servers.enter_context(server)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        self._servers.callback(server.shutdown)
        self.url = f"tcp://127.0.0.1:{server.server_address[1]}"
        return self

    def _session(self, client):
        def line():
            return dict(x.partition("=")[::2] for x in client.rfile.readline().decode().strip().split("|"))

        client.wfile.write(b"lsg_version=1\ncram=challenge\n")
        hello = line()
        if hello["auth"] != f"{hashlib.sha256(f'challenge|{KEY}'.encode()).hexdigest()}-{KEY[-5:]}":
            client.wfile.write(b"success=0|error=Authentication failed.\n")
            return
        self.breaches += ["heartbeat"] * (not 5 <= int(hello["heartbeat_interval_s"]) <= 1800)
        client.wfile.write(b"success=1|session_id=1\n")
        asked = {}
        while "start_session" not in (fields := line()):
            self.breaches += ["not by parent"] * (fields["stype_in"] != "parent" or fields["snapshot"] != "0")
            asked[fields["schema"]] = fields
        with self.lock:
            self._client, self._ids = client.request, {}
            self.parents.append(asked["definition"]["symbols"].split(","))
            self.starts.append(int(asked["cbbo-1s"]["start"]))
            self.write(metadata())
            for parent in set(self.parents[-1]) - {f"{self.name}.OPT"}:
                code = dbn.ErrorCode.SYMBOL_RESOLUTION_FAILED
                self.write(bytes(dbn.ErrorMsg(1, f"Failed to resolve symbol {parent}", True, code)))
                if self.ends_on_unknown_root:
                    return
            # The first start is by the wall clock, which is long after the chain's time.
            start = (
                self.starts[-1]
                if self.starts[-1] <= 10**6 * max(x.millis for x in self.chain.values())
                else 0
            )
            self._define(self.chain)
            self.write(system("Finished definition replay", dbn.SystemCode.REPLAY_COMPLETED))
            self.announce({x: quote for x, quote in self.chain.items() if quote.millis * 10**6 >= start})
            self.write(system("Finished cbbo-1s replay", dbn.SystemCode.REPLAY_COMPLETED))
        client.rfile.read()

    def _define(self, contracts):
        new = {
            x: 7 * len(self.starts) + len(self._ids) + n
            for n, x in enumerate(set(contracts) - set(self._ids))
        }
        self._ids |= new
        self.write(b"".join(definition(number, x, self.name) for x, number in new.items()))

    def write(self, data):
        with self.lock, suppress(OSError):
            self._client.sendall(data)

    def announce(self, quotes):
        self._define(quotes)
        self.write(b"".join(best_quote(self._ids[x], quote) for x, quote in quotes.items()))

    def interrupt(self, chain):
        with self.lock:
            self.chain = dict(chain)
            self._client.shutdown(socket.SHUT_RDWR)

    def garble(self):
        self.write(b"\x04\x13" + bytes(14))  # a definition that is far too short


class _Polled(_Shares):
    echoed = KEY

    def __enter__(self):
        super().__enter__()
        self.url = self.rest_url
        return self

    def request(self, names=None, **settings):
        return super().request(names, **{"poll_requests_per_minute": 60_000} | settings)

    def interrupt(self, chain):
        with self.lock:
            self.chain, self.refusals = dict(chain), [(503, f"no service for {self.echoed}")]

    def garble(self):
        self.refusals = [(200, "{not JSON")]

    def _page(self, name, start, size):
        rows = list(self.chain.items()) if name == self.name else []
        return rows[start : start + size], start + size if start + size < len(rows) else None


class Alpaca(_Polled):
    venue = "alpaca"

    def get(self, path, query, headers):
        if (headers["APCA-API-KEY-ID"], headers["APCA-API-SECRET-KEY"]) != (KEY, KEY):
            return 403, {"message": "forbidden."}
        self.breaches += ["page too large"] * (int(query["limit"]) > 1000)
        name = path.removeprefix("/v1beta1/options/snapshots/")
        rows, following = self._page(name, int(query.get("page_token", 0)), int(query["limit"]))
        snapshots = {
            occ(x): {"latestQuote": {"bp": q.bid, "ap": q.ask, "t": from_micros(1000 * q.millis).isoformat()}}
            for x, q in rows
        }
        return 200, {"snapshots": snapshots, "next_page_token": following and str(following)}


class Massive(_Polled):
    venue, timeframe = "massive", "REAL-TIME"

    def get(self, path, query, headers):
        if headers["Authorization"] != f"Bearer {KEY}":
            return 401, {"status": "ERROR", "error": f"Unknown API Key {headers['Authorization']}"}
        self.breaches += ["page too large"] * (int(query["limit"]) > 250)
        rows, following = self._page(
            path.removeprefix("/v3/snapshot/options/"), int(query.get("cursor", 0)), 250
        )
        results = [
            {
                "details": {"ticker": f"O:{occ(x, self.name)}", "shares_per_contract": 100},
                "last_quote": {"ask": q.ask, "last_updated": q.millis * 10**6, "timeframe": self.timeframe}
                | ({"bid": q.bid} if q.bid else {}),
                "underlying_asset": {"price": q.spot, "timeframe": self.timeframe},
            }
            for x, q in rows
        ]
        more = {"next_url": f"{self.url}{path}?cursor={following}&apiKey={KEY}"} if following else {}
        return 200, {"status": "OK", "results": results, **more}


class ThetaData(_Polled):
    venue, echoed = "thetadata", "now"

    def get(self, path, query, headers):
        assert (path, query["expiration"]) == ("/v3/option/snapshot/quote", "*")
        if query["symbol"] != self.name:
            return 472, "No data found for your request"
        lines = [
            "timestamp,symbol,expiration,strike,right,bid_size,bid,bid_condition,ask_size,ask,ask_condition"
        ]
        for (expiry, strike, is_call), q in self.chain.items():
            time = from_micros(1000 * q.millis).astimezone(ZoneInfo("America/New_York")).replace(tzinfo=None)
            contract = f"{self.name},{from_micros(expiry).date()},{strike:.3f},{['PUT', 'CALL'][is_call]}"
            lines.append(f"{time.isoformat()},{contract},1,{q.bid},50,2,{q.ask},50")
        return 200, "\r\n".join(lines)
