#!/usr/bin/env python3
"""An agent that takes tasks from meshhost's registry. It needs only the standard library.

    MESHHOST_TOKEN=... agent.py NAME         with a token of the scope agent
    agent.py NAME --code 123456              with a pairing code; the token is then kept in NAME.token
"""

import argparse
import http.client
import json
import os
import socket
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

SKILLS: dict[str, Callable[[Any], str]] = {
    "shout": lambda payload: payload["text"].upper(),
    "count_words": lambda payload: str(len(payload["text"].split())),
}
LONG_POLL_SECONDS = 15


class Refused(Exception):
    """An answer that asking again would not change."""


def request(url: str, headers: dict[str, str], body: dict[str, Any] | None = None) -> Any:
    """Posts a body, or gets. It keeps trying while the node is away or busy."""
    data = None if body is None else json.dumps(body).encode()
    while True:
        try:
            with urllib.request.urlopen(urllib.request.Request(url, data, headers), timeout=LONG_POLL_SECONDS + 30) as reply:
                return json.load(reply)
        except urllib.error.HTTPError as error:
            if error.code < 500 and error.code != 429:
                raise Refused(json.load(error)["error"]) from None
            print(f"trying again: {error}", file=sys.stderr)
        except (OSError, http.client.HTTPException) as error:
            print(f"trying again: {error}", file=sys.stderr)
        time.sleep(1)


def pair(url: str, name: str, code: str) -> str:
    """Asks to be let in, and gives the device token once an admin has agreed."""
    entry = request(f"{url}/api/pairing/pair", {}, {"code": code, "agent_name": name})
    print(f"waiting for: meshhost pair approve {entry['id']}", flush=True)
    secret = {"x-pairing-secret": entry["pairing_secret"]}
    while entry["status"] == "pending_approval":
        time.sleep(0.5)
        entry = request(f"{url}/api/pairing/{entry['id']}/status", secret)
    if entry["status"] != "approved":
        raise Refused(f"the pairing was {entry['status']}")
    return entry["device_token"]


def perform(task: dict[str, Any]) -> dict[str, str]:
    try:
        return {"state": "completed", "result": SKILLS[task["skill"]](task["payload"])}
    except Exception as error:  # a bad task must not end the agent
        return {"state": "failed", "error": repr(error)}


def serve(url: str, name: str, token: str) -> None:
    key = {"x-api-key": token}
    beat = {"agent_id": name, "hostname": socket.gethostname(), "skill_names": list(SKILLS), "max_tasks": 1}
    while True:
        for task in request(f"{url}/api/hub/heartbeat?wait={LONG_POLL_SECONDS}", key, beat)["pending_tasks"]:
            try:
                request(f"{url}/api/hub/tasks/{task['id']}", key, perform(task) | {"agent_id": name})
            except Refused as refusal:  # it expired or was cancelled meanwhile
                print(f"task {task['id']}: {refusal}", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name")
    parser.add_argument("--url", default=os.environ.get("MESHHOST_URL", "http://127.0.0.1:7700"))
    parser.add_argument("--code", help="from `meshhost pair code`")
    args = parser.parse_args()
    kept = Path(f"{args.name}.token")
    if args.code:
        token = pair(args.url, args.name, args.code)
        kept.touch(mode=0o600)
        kept.write_text(token)
    elif not kept.exists() and "MESHHOST_TOKEN" not in os.environ:
        parser.error("give --code, or set MESHHOST_TOKEN")
    serve(args.url, args.name, kept.read_text().strip() if kept.exists() else os.environ["MESHHOST_TOKEN"])


if __name__ == "__main__":
    try:
        main()
    except Refused as refusal:
        sys.exit(str(refusal))
