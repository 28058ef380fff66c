"""The daemon's log, on standard error: for people on a terminal, and otherwise JSON Lines."""

import logging
import os
import sys
from collections.abc import MutableMapping
from types import ModuleType
from typing import Any

from gossipd.common.logs import Event, logger

Fields = MutableMapping[str, Any]


def log_to_stderr(level: int) -> None:
    structlog = _structlog_without_rich()
    if sys.stderr and sys.stderr.isatty():
        colors = os.name == "posix" and not os.environ.get("NO_COLOR")
        renderer = structlog.dev.ConsoleRenderer(
            colors=colors, sort_keys=False, repr_native_str=True
        )
    else:
        renderer = structlog.processors.JSONRenderer()
    formatter = structlog.stdlib.ProcessorFormatter(
        processors=[
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.stdlib.add_log_level,
            _unpack_event,
            structlog.stdlib.ProcessorFormatter.remove_processors_meta,
            structlog.processors.format_exc_info,
            renderer,
        ]
    )
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.captureWarnings(True)
    logger.setLevel(level)


def _unpack_event(_logger: object, _level: str, fields: Fields) -> Fields:
    message = fields["_record"].msg
    if isinstance(message, Event):
        return {**fields, **message.fields, "event": message.event}
    return fields


def _structlog_without_rich() -> ModuleType:
    """structlog imports rich wherever it is installed, which would cost every node megabytes."""
    hidden = "rich" not in sys.modules
    if hidden:
        sys.modules["rich"] = None  # type: ignore[assignment]
    try:
        import structlog
    finally:
        if hidden:
            del sys.modules["rich"]
    return structlog
