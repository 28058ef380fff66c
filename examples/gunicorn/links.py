"""A link shortener in Flask. The links are keys, so every host has them all."""

from flask import Flask, abort, redirect, request

import gossipd


def create_app(gossip) -> Flask:
    """`gossip` is a `BlockingClient` or a `BlockingNode`: they have the same methods."""
    app = Flask(__name__)

    @app.put("/<name>")
    def save(name: str):
        # With wait="all", the next request finds the link whichever worker or host it reaches.
        gossip.kv.put(f"links/{name}", request.get_data(), wait="all")
        return "", 204

    @app.get("/<name>")
    def follow(name: str):
        target = gossip.kv.get(f"links/{name}") or abort(404)
        return redirect(target.decode(errors="replace"))

    @app.errorhandler(gossipd.GossipError)
    def unavailable(error: gossipd.GossipError):
        app.logger.error(error)
        return "Try again shortly.\n", 503

    return app
