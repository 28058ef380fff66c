"""Events go to the standard `gossipd` logger, so that a host program decides where they end up."""

import logging

from gossipd.common.escapes import printable

LEVELS = {
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warning": logging.WARNING,
    "error": logging.ERROR,
}

logger = logging.getLogger("gossipd")


class Event:
    """A record's message. A structured formatter takes it apart; any other just prints it."""

    def __init__(self, event: str, fields: dict[str, object]) -> None:
        self.event = printable(event)  # a problem's message may quote a stranger
        self.fields = fields

    def __str__(self) -> str:
        return " ".join([self.event, *(f"{name}={value!r}" for name, value in self.fields.items())])


def log(level: str, event: str, error: BaseException | None = None, /, **fields: object) -> None:
    logger.log(LEVELS[level], Event(event, fields), exc_info=error)
