"""Expands a compressed batch of records, but only so far: a few hundred kilobytes can hold a gigabyte."""

import gzip
import io
from collections.abc import Callable, Iterator

# It stands in for each record of a batch that is too large.
OVERSIZED = b"its batch expands to more than max_record_bytes, and was not read"

_GZIP, _SNAPPY, _LZ4 = 1, 2, 3  # Kafka's numbers; zstd is 4
_PIECE_BYTES = 2**20
_XERIAL = b"\x82SNAPPY\x00"  # the framing of Kafka's Java client


def inflate(codec: int, data: memoryview, limit: int) -> bytearray:
    """All of it if that is within `limit`, and otherwise a little more than `limit`."""
    expanded = bytearray()
    for piece in _snappy_pieces(data, limit) if codec == _SNAPPY else _pieces(codec, data):
        expanded += piece
        if len(expanded) > limit:
            break
    return expanded


def _pieces(codec: int, data: memoryview) -> Iterator[bytes]:
    source = io.BytesIO(data)
    read: Callable[[int], bytes]
    if codec == _GZIP:
        read = gzip.GzipFile(fileobj=source).read
    elif codec == _LZ4:
        import lz4.frame

        read = lz4.frame.LZ4FrameFile(source).read
    else:
        import zstandard

        read = zstandard.ZstdDecompressor().stream_reader(source, read_across_frames=True).read
    return iter(lambda: read(_PIECE_BYTES), b"")


def _snappy_pieces(data: memoryview, limit: int) -> Iterator[bytes]:
    import snappy

    for block in _snappy_blocks(data):
        size = 0
        for place, byte in enumerate(block[:5]):  # a block begins with its expanded size
            size |= (byte & 0x7F) << 7 * place
            if byte < 0x80:
                break
        yield bytes(limit + 1) if size > limit else snappy.decompress(bytes(block))


def _snappy_blocks(data: memoryview) -> Iterator[memoryview]:
    if data[: len(_XERIAL)] != _XERIAL:
        yield data
        return
    start = 16
    while start < len(data):
        end = start + 4 + int.from_bytes(data[start : start + 4])
        yield data[start + 4 : end]
        start = end
