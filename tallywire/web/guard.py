"""Who gets an answer, and the headers that every answer carries."""

import base64
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..core.access import AccessControl

HEALTH_PATHS = ("/healthz", "/health")

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self';"
        " base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Guard:
    """Checks each request against the access that is in force now.

    `loopback_name` is the host that the server was asked to listen on, if that is loopback.
    """

    def __init__(self, app: ASGIApp, access: AccessControl, loopback_name: str | None) -> None:
        self._app = app
        self._access = access
        self._loopback_name = loopback_name

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = None if scope["path"] in HEALTH_PATHS else self._refusal(Headers(scope=scope))
        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers) -> Response | None:
        # Any web site can point its own name at 127.0.0.1, but it has neither our token nor our certificate.
        in_force = self._access.access
        name = None if in_force.token or in_force.tls else self._loopback_name
        if name and not _is_ours(headers.get("host", name), name):
            error = "without a token, this server answers only to localhost or an IP address in the Host header"
            return JSONResponse({"error": error}, 403)
        if not self._access.allows(_token(headers.get("authorization", "")), reporting=False):
            error = "the token is missing or wrong; send it as a Bearer token, or as the password of any user"
            return JSONResponse({"error": error}, 401, {"WWW-Authenticate": 'Basic realm="tallywire", charset="UTF-8"'})
        return None


def _is_ours(header: str, name: str) -> bool:
    try:
        host = urlsplit(f"//{header}").hostname or ""
        if host not in (name, "localhost"):
            ipaddress.ip_address(host)  # an address, unlike a name, cannot be pointed elsewhere
    except ValueError:
        return False
    return True


def _token(authorization: str) -> str:
    scheme, _, credentials = authorization.partition(" ")
    try:
        if scheme.lower() == "bearer":
            return credentials.strip(" ").encode("latin-1").decode()
        if scheme.lower() == "basic":
            return base64.b64decode(credentials).decode().partition(":")[2]
    except ValueError:
        pass
    return ""
