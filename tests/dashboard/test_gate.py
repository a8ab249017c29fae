import asyncio

import httpx
import pytest
from starlette.responses import Response

from volstream_services.dashboard.gate import Gate
from volstream_services.dashboard.settings import DashboardSettings


@pytest.mark.parametrize(
    ("allowed", "host"),
    [
        ("other.example, Desk.Example", "desk.example:8050"),
        ('["other.example", "desk.example"]', "desk.example"),
        ("desk.example:8050", "desk.example:8050"),
        ("https://desk.example/vol/", "desk.example"),
        ("2001:db8::1", "[2001:db8::1]:8050"),
        ("[2001:db8::1]:8050", "[2001:db8::1]:8050"),
    ],
)
def test_allowed_host_is_let_in_as_people_write_it_and_no_other(allowed, host):
    async def status(name):
        gate = Gate(Response(), DashboardSettings(host="0.0.0.0", allowed_hosts=allowed))
        async with httpx.AsyncClient(transport=httpx.ASGITransport(gate)) as client:
            return (await client.get("http://localhost", headers={"host": name})).status_code

    assert [asyncio.run(status(name)) for name in (host, "elsewhere.example", "")] == [200, 421, 421]
