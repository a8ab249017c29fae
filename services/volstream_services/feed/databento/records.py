"""A stream of DBN, split into runs of quotes, which stay bytes, and other records, which the SDK decodes."""

import re
from collections.abc import Iterator
from typing import Any

import databento_dbn as dbn
import numpy as np

from volstream_services.feed.live import VenueError

# Every schema of best quotes has these fields at these places.
QUOTE = np.dtype(
    {
        "names": ["id", "time", "bid", "ask", "bid_size", "ask_size"],
        "formats": ["<u4", "<u8", "<i8", "<i8", "<u4", "<u4"],
        "offsets": [4, 32, 48, 56, 64, 68],
        "itemsize": 80,
    }
)
# A record opens with its length in words of four bytes, and its type.
_RUN = re.compile(rb"(?:\x14[\x01\xb1\xc0\xc1\xc3\xc4].{78})++", re.DOTALL)
_HEADER_BYTES, _PRELUDE_BYTES, _MOST_METADATA_BYTES = 16, 8, 64 * 2**20


class Splitter:
    def __init__(self) -> None:
        self._rest, self._version = b"", 0

    def split(self, data: bytes) -> Iterator[Any]:
        """Bytes for a run of quotes, the SDK's object for another record, and None for an unreadable one."""
        data, at = self._rest + data, 0
        if not self._version:
            at = self._skip_metadata(data)
        while self._version and at < len(data):
            if run := _RUN.match(data, at):
                yield run[0]
                at = run.end()
                continue
            end = at + 4 * data[at]
            if end < at + _HEADER_BYTES:  # nothing tells where the next record starts
                raise VenueError("the stream is damaged")
            if end > len(data):
                break
            yield self._decode(data[at:end])
            at = end
        self._rest = data[at:]

    def _skip_metadata(self, data: bytes) -> int:
        if len(data) < _PRELUDE_BYTES:
            return 0
        end = _PRELUDE_BYTES + int.from_bytes(data[4:8], "little")
        if data[:3] != b"DBN" or not 1 <= data[3] <= dbn.DBN_VERSION or end > _MOST_METADATA_BYTES:
            raise VenueError("the stream is not DBN of a version that the installed SDK knows")
        if end > len(data):
            return 0
        self._version = data[3]
        self._restart()
        return end

    def _restart(self) -> None:
        policy: Any = dbn.VersionUpgradePolicy.UPGRADE_TO_V3
        self._decoder = dbn.DBNDecoder(has_metadata=False, input_version=self._version, upgrade_policy=policy)

    def _decode(self, record: bytes) -> Any:
        try:
            self._decoder.write(record)
            return self._decoder.decode()[0]
        except BaseException as error:
            # The decoder can panic on a record that is too short, and a panic is no `Exception`.
            if not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
                raise
            self._restart()
            return None
