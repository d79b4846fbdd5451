"""A client of the API server. Starting kubectl for each look would take a processor."""

import http.client
import json
import secrets
import ssl
import threading
from typing import Any

Object = dict[str, Any]

TOKEN = secrets.token_hex(16)
CERTIFICATE = "/run/k/cert.pem"

PODS = "/api/v1/namespaces/default/pods"
EVENTS = "/api/v1/namespaces/default/events"
NODES = "/api/v1/nodes"
CLAIMS = "/apis/resource.k8s.io/v1/namespaces/default/resourceclaims"
TEMPLATES = "/apis/resource.k8s.io/v1/namespaces/default/resourceclaimtemplates"
SLICES = "/apis/resource.k8s.io/v1/resourceslices"

_thread = threading.local()


def request(method: str, path: str, body: Object | None = None, token: str = TOKEN) -> bytes:
    """Any failure is an OSError."""
    connection = getattr(_thread, "connection", None)
    _thread.connection = None
    if connection is None:
        context = ssl.create_default_context(cafile=CERTIFICATE)
        connection = http.client.HTTPSConnection("127.0.0.1", 6443, timeout=90, context=context)
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    try:
        connection.request(method, path, json.dumps(body) if body else None, headers)
        response = connection.getresponse()
        answer = response.read()
    except http.client.HTTPException as error:
        raise OSError(repr(error)) from error
    _thread.connection = connection
    if response.status >= 300:
        raise OSError(f"{method} {path}: {response.status} {answer.decode()}")
    return answer


def get(path: str) -> Object:
    found: Object = json.loads(request("GET", path))
    return found


def items(path: str) -> list[Object]:
    found: list[Object] = get(path)["items"]
    return found


def create(path: str, body: Object) -> None:
    request("POST", path, body)


def delete(path: str) -> None:
    request("DELETE", path)


def bps(quantity: str) -> int:
    scale = {"k": 10**3, "M": 10**6, "G": 10**9}.get(quantity[-1])
    return int(quantity[:-1]) * scale if scale else int(quantity)
