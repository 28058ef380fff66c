"""An application's pod. It runs in the cluster, and uses only the standard library."""

import json
import sys
import time
from http.client import HTTPException
from pathlib import Path
from urllib.request import Request, urlopen

STOP = Path("/tmp/stop")


def call(host, path, body=None):
    headers = {"Authorization": f"Bearer {Path('/secrets/api.token').read_text()}"}
    request = Request(f"http://{host}:7951{path}", body, headers, method="PUT" if body else "GET")
    with urlopen(request, timeout=10) as answer:
        return answer.read()


def get(path, *hosts):
    """Each host's answer, or what went wrong."""
    answers = {}
    for host in hosts:
        try:
            answers[host] = json.loads(call(host, path))
        except (OSError, HTTPException) as error:
            answers[host] = {"error": str(error)}
    return answers


def write(prefix):
    """Through the Service, without retries, until it is told to stop."""
    written, errors = [], []
    while not (STOP.exists() and len(written) + len(errors) >= 10):
        key = f"{prefix}-{len(written) + len(errors)}"
        try:
            call("gossipd", f"/v1/kv/{key}", key.encode())
            written.append(key)
        except (OSError, HTTPException) as error:
            errors.append(f"{key}: {error}")
        time.sleep(0.1)
    STOP.unlink()
    return {"written": written, "errors": errors}


if __name__ == "__main__":
    print(json.dumps({"get": get, "write": write}[sys.argv[1]](*sys.argv[2:])))
