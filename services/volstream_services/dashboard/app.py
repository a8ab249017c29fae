"""The web application: the page, its socket and the API."""

from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import ASGIApp

from volstream.errors import InputError
from volstream_services.dashboard.api import api_routes
from volstream_services.dashboard.assets import STATIC, plotly_script
from volstream_services.dashboard.gate import Gate
from volstream_services.dashboard.push import Hub


def build_app(hub: Hub) -> ASGIApp:
    # FastAPI's own documentation pages would load their scripts from the internet.
    app = FastAPI(
        title="volstream",
        summary="The latest surfaces, prices and Greeks from them, and open alerts",
        version=version("volstream"),
        docs_url=None,
        redoc_url=None,
    )
    script = plotly_script()

    @app.exception_handler(InputError)
    def refuse(_: Request, error: InputError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 422)

    @app.get("/plotly.min.js", include_in_schema=False)
    async def plotly() -> FileResponse:
        return FileResponse(script, media_type="text/javascript")

    app.include_router(api_routes(hub.store, hub.settings.stale_seconds))
    app.router.add_websocket_route("/live", hub.serve)
    app.mount("/static", StaticFiles(directory=STATIC))

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(STATIC / "index.html")

    return Gate(app, hub.settings)
