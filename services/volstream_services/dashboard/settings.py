"""The [dashboard] section of the settings."""

import json

from pydantic import BaseModel, ConfigDict, Field, SecretStr, field_validator


class DashboardSettings(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8050, ge=0, le=65_535)
    allowed_hosts: tuple[str, ...] = Field((), description="Names by which browsers reach it")
    token: SecretStr | None = Field(None, min_length=16, description="Asked of every request")
    stale_seconds: float = Field(15, gt=0, description="With no new surface for this long, one is stale")
    refresh_seconds: float = Field(0.5, ge=0.05, le=60, description="The least time between two smiles")
    max_connections: int = Field(200, ge=1, le=5000)
    max_markets: int = Field(1000, ge=1, le=10_000, description="Pairs of underlying and model")

    @field_validator("allowed_hosts", mode="before")
    @classmethod
    def _split(cls, names: object) -> object:
        """A variable gives text: a JSON list, or names with commas between them."""
        if not isinstance(names, str):
            return names
        if names.lstrip("[ ").startswith('"'):
            return json.loads(names)
        return [name.strip() for name in names.split(",") if name.strip()]
