"""What membership needs of the views, which are a layer above it."""

from typing import Protocol

from gossipd.wire.messages import Record


class ViewSource(Protocol):
    @property
    def key(self) -> int:
        """Of the current view. Probes carry it, so that a member with another one is found."""

    def ask(self, peer: Record, now: float) -> None:
        """Compare views with this member."""

    def show(self, peer: Record, now: float) -> None:
        """Send this member the current view."""
