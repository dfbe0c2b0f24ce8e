"""The HTTP routes. ``/``, ``/metrics``, ``/healthz`` and ``/readyz`` are public; ``/view/`` belongs to the page."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from prometheus_client.exposition import choose_encoder
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route

from stream_lnet.web.board import Board
from stream_lnet.web.metrics import registry_of
from stream_lnet.web.page import render_page, to_json

STALLED_SECONDS = 300.0  # far above the longest fit or first compile; the service reports every few seconds
HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


def application(board: Board, allowed_hosts: Sequence[str] = ("*",)) -> Starlette:
    """The routes over one board, for requests addressed to one of these host names."""
    registry = registry_of(board)
    document = cache(lambda: render_page(board.title))

    def page(request: Request) -> Response:
        return HTMLResponse(document(), headers=HEADERS)

    def metrics(request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(registry), headers={**HEADERS, "Content-Type": content_type})

    # The probes are coroutines, so they never queue for a worker thread behind viewers of a large map.
    async def healthz(request: Request) -> Response:
        silent = board.silent_seconds
        return _probe(silent < STALLED_SECONDS, f"stalled: no sign of the service loop for {silent:.0f} s")

    async def readyz(request: Request) -> Response:
        if board.silent_seconds >= STALLED_SECONDS:
            return await healthz(request)
        return _probe(board.status.ready, "not ready: not connected to Kafka, or not yet in the consumer group")

    routes = [
        Route("/", page),
        Route("/metrics", metrics),
        Route("/healthz", healthz),
        Route("/readyz", readyz),
        Route("/view/overview", _view(lambda _: board.overview())),
        Route("/view/history", _view(board.history)),
        Route("/view/map", _view(board.map)),
    ]
    middleware = [
        Middleware(TrustedHostMiddleware, allowed_hosts=allowed_hosts),
        Middleware(GZipMiddleware, compresslevel=1),  # most of the saving, for little of the service's CPU
    ]
    return Starlette(routes=routes, middleware=middleware)


def _probe(passed: bool, failure: str) -> Response:
    return PlainTextResponse("ok\n" if passed else f"{failure}\n", 200 if passed else 503, HEADERS)


def _view(read: Callable[[str], dict[str, Any] | None]) -> Callable[[Request], Response]:
    def respond(request: Request) -> Response:
        view = read(request.query_params.get("network", ""))
        if view is None:
            return PlainTextResponse("no such network\n", 404, HEADERS)
        return Response(to_json(view), headers=HEADERS, media_type="application/json")

    return respond
