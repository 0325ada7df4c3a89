"""Uses a node through the client that openapi-python-client has generated from its description.

The arguments are the node's URL, its token, and a module that echoes its input.
"""

import importlib
import inspect
import io
import pkgutil
import re
import sys
from pathlib import Path

import meshhost_client
from meshhost_client import AuthenticatedClient, models
from meshhost_client.api.modules import put_module
from meshhost_client.api.pools import call, get_pool, put_pool
from meshhost_client.api.streams import append_to_stream, read_stream
from meshhost_client.types import File


def read_everything(client: AuthenticatedClient) -> None:
    """Imports all of the client, and parses the reply of each GET that needs no argument."""
    asked = 0
    for found in pkgutil.walk_packages(meshhost_client.__path__, "meshhost_client."):
        module = importlib.import_module(found.name)
        if not re.search(r"\.api\.\w+\.get_", found.name):
            continue
        parameters = inspect.signature(module.sync_detailed).parameters.values()
        if [each.name for each in parameters if each.default is each.empty] == ["client"]:
            assert module.sync_detailed(client=client).parsed is not None, found.name
            asked += 1
    assert asked > 20, asked


def call_a_plugin(client: AuthenticatedClient, wasm: Path) -> None:
    with wasm.open("rb") as payload:
        version = put_module.sync("echo", client=client, body=File(payload))
    assert isinstance(version, models.ModuleVersion), version

    pool = put_pool.sync("echo", client=client, body=models.PoolSpec(module="echo"))
    assert isinstance(pool, models.Pool), pool

    not_text = b"\x00\xff{"
    for replayed in (None, "true"):
        body = File(io.BytesIO(not_text))
        reply = call.sync_detailed("echo", "any", client=client, body=body, key="a b", idempotency_key="once")
        assert isinstance(reply.parsed, File), reply
        assert reply.parsed.payload.read() == not_text
        assert reply.headers.get("Meshhost-Replayed") == replayed

    missing = get_pool.sync("missing", client=client)
    assert isinstance(missing, models.ErrorBody), missing


def use_a_stream(client: AuthenticatedClient) -> None:
    for text in ("first", "second"):
        append_to_stream.sync("s", client=client, body=models.Payload(body=text))
    page = read_stream.sync("s", client=client, limit=1)
    assert isinstance(page, models.StreamMessagePage), page
    assert [message.body for message in page.messages] == ["first"]
    assert page.more is True


def main() -> None:
    url, token, wasm = sys.argv[1:]
    with AuthenticatedClient(url, token=token) as client:
        read_everything(client)  # while the lists are empty
        call_a_plugin(client, Path(wasm))
        use_a_stream(client)
        read_everything(client)


if __name__ == "__main__":
    main()
