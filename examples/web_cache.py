"""A web application whose workers cache pages from a database, and tell each other of changes.

    gossipd node &
    python examples/web_cache.py pages.db 127.0.0.1:7950 8001 &
    python examples/web_cache.py pages.db 127.0.0.1:7950 8002 &
    curl -X PUT -d 'Hello' localhost:8001/home; curl localhost:8002/home
    curl -X PUT -d 'Changed' localhost:8001/home; curl localhost:8002/home

Under a server that forks, make one `Pages` in each worker, after the fork.
"""

import sqlite3
import sys
import threading
from contextlib import closing
from wsgiref.simple_server import make_server

import gossipd


class Pages:
    """A WSGI application."""

    def __init__(self, database: str, seed: str) -> None:
        self.database = database
        self.query("CREATE TABLE IF NOT EXISTS pages (path TEXT PRIMARY KEY, body BLOB)")
        self.cache: dict[str, bytes] = {}
        self.lock = threading.Lock()  # or a read could put back a page that was just evicted
        self.node = gossipd.BlockingNode(join=[seed], retention_s=600)
        self.node.start()
        threading.Thread(target=self.follow, args=[self.node.cursor], daemon=True).start()

    def __call__(self, request, respond):
        path = request["PATH_INFO"]
        if request["REQUEST_METHOD"] == "PUT":
            body = request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            self.query("INSERT OR REPLACE INTO pages VALUES (?, ?)", path, body)
            self.evict(path)
            self.node.publish(path.encode(), topic="changed")
            respond("204 No Content", [])
            return []
        with self.lock:
            if path not in self.cache:
                self.cache.update(self.query("SELECT path, body FROM pages WHERE path = ?", path))
            body = self.cache.get(path)
        respond("404 Not Found" if body is None else "200 OK", [("Content-Type", "text/plain")])
        return [body or b""]

    def follow(self, cursor: str) -> None:
        while True:
            try:
                for update in self.node.subscribe("changed", after=cursor):
                    self.evict(update.data.decode(errors="replace"))
                return
            except gossipd.CursorError:  # cut off for so long that any page may be stale
                cursor = self.node.cursor
                with self.lock:
                    self.cache.clear()

    def evict(self, path: str) -> None:
        with self.lock:
            self.cache.pop(path, None)

    def query(self, statement: str, *values: object) -> list:
        with closing(sqlite3.connect(self.database)) as database, database:
            return database.execute(statement, values).fetchall()


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit("usage: web_cache.py DATABASE SEED_ADDRESS PORT")
    server = make_server("127.0.0.1", int(sys.argv[3]), Pages(sys.argv[1], sys.argv[2]))
    print(f"serving on 127.0.0.1:{server.server_port}", flush=True)
    server.serve_forever()
