"""Keys of the surfaces and status topics. Compaction keeps one record a key, so models must not share one."""

LIVE_MODEL = "lvg"  # its key is the plain underlying


def key_suffix(model: str) -> str:
    return "" if model == LIVE_MODEL else f"@{model}"


def split_key(key: bytes) -> tuple[str, str]:
    """The underlying and the model."""
    underlying, _, model = key.decode(errors="replace").partition("@")
    return underlying, model or LIVE_MODEL
