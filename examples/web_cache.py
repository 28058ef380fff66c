"""A web application that keeps pages from a slow database in a cache that all hosts share.

    gossipd node --exec "flask --app examples/web_cache.py run"
    curl -X PUT -d 'Hello' localhost:5000/home; curl localhost:5000/home

A change deletes the cached page everywhere. A slow reader may still put the old page back just
after that, so each page also expires: none stays stale for longer than `ttl_s`.
"""

import sqlite3
from contextlib import closing

from flask import Flask, abort, request

import gossipd


def create_app(database: str = "pages.db", ttl_s: float = 60) -> Flask:
    app, cache = Flask(__name__), gossipd.BlockingClient().kv

    def query(statement: str, *values: object) -> tuple | None:
        with closing(sqlite3.connect(database)) as connection, connection:
            return connection.execute(statement, values).fetchone()

    @app.get("/<name>")
    def read(name: str):
        body = cache.get(f"pages/{name}")
        if body is None:
            [body] = query("SELECT body FROM pages WHERE name = ?", name) or abort(404)
            cache.put(f"pages/{name}", body, ttl_s=ttl_s)
        return body, {"Content-Type": "text/plain"}

    @app.put("/<name>")
    def write(name: str):
        query("INSERT OR REPLACE INTO pages VALUES (?, ?)", name, request.get_data())
        cache.delete(f"pages/{name}")
        return "", 204

    query("CREATE TABLE IF NOT EXISTS pages (name TEXT PRIMARY KEY, body BLOB)")
    return app
