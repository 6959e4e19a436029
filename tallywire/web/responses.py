"""Answers that may be large. They are encoded, compressed and sent a piece at a time, while the loop goes on."""

import re
import zlib
from collections.abc import Iterable
from typing import Any

import anyio
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from .. import limits
from ..core.answers.pacing import Steps, cooperatively, json_text

_TAKES_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(?![.\d]*[1-9]))")  # unless it is named to be refused, with q=0
_GZIP_FORMAT = 16 + zlib.MAX_WBITS


class _InPieces(Response):
    """Its length is known before it is sent, so a client can tell an answer that was cut short."""

    def __init__(self, pieces: list[bytes], media_type: str, *, is_gzip: bool) -> None:
        headers = {"Content-Length": str(sum(map(len, pieces))), "Vary": "Accept-Encoding"}
        super().__init__(headers=headers | ({"Content-Encoding": "gzip"} if is_gzip else {}), media_type=media_type)
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        for piece in self._pieces:
            await send({"type": "http.response.body", "body": piece, "more_body": True})
            await anyio.lowlevel.checkpoint()
        await send({"type": "http.response.body"})


async def json_response(request: Request, document: Any) -> Response:
    text = await json_text(document)
    if len(text) < limits.COMPRESSED_CHARS:
        return Response(text, media_type="application/json")
    pieces = (text[start : start + limits.HTTP_PIECE_CHARS] for start in range(0, len(text), limits.HTTP_PIECE_CHARS))
    return await text_response(request, pieces, "application/json")


async def text_response(request: Request, pieces: Iterable[str], media_type: str) -> Response:
    is_gzip = bool(_TAKES_GZIP.search(request.headers.get("accept-encoding", "")))
    return _InPieces(await cooperatively(_encoded(pieces, is_gzip)), media_type, is_gzip=is_gzip)


def _encoded(pieces: Iterable[str], is_gzip: bool) -> Steps[list[bytes]]:
    compressor = zlib.compressobj(1, wbits=_GZIP_FORMAT) if is_gzip else None
    encoded = []
    for piece in pieces:
        encoded.append(compressor.compress(piece.encode()) if compressor else piece.encode())
        yield None
    if compressor:
        encoded.append(compressor.flush())
    return list(filter(None, encoded))
