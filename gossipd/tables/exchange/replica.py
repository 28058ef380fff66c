"""One node's copy of the replicated tables: changes go out of it, and others' changes come in."""

import threading
from collections.abc import Iterable
from pathlib import Path
from random import Random

from gossipd.tables.exchange.incoming import Incoming
from gossipd.tables.exchange.outgoing import Outgoing
from gossipd.tables.file.user_file import File
from gossipd.tables.merge.change_format import CHUNK_ROWS
from gossipd.tables.schema.sql import fold


class Replica:
    """For one thread. A method that meets a busy file raises, and may be called again."""

    def __init__(
        self,
        path: Path,
        names: Iterable[str],
        rng: Random | None = None,
        stopping: threading.Event | None = None,
    ) -> None:
        rng = rng or Random()
        folded = list(dict.fromkeys(map(fold, names)))
        self.file = File(path, folded, rng, stopping or threading.Event())
        self.outgoing = Outgoing(self.file, rng)
        self.incoming = Incoming(self.file, self.outgoing)
        self._quiet_version: tuple[int, int] | None = None

    def close(self) -> None:
        self.file.close()

    @property
    def cursor(self) -> str | None:
        return self.file.progress.cursor

    def has_work(self) -> bool:
        """Whether `work` has anything to do. It is cheap, and takes no lock."""
        file = self.file
        version = (file.commits, file.db.execute("PRAGMA data_version").fetchone()[0])
        if version == self._quiet_version:
            return False
        if file.is_stale() or self.outgoing.has_work() or file.states.any_due():
            return True
        self._quiet_version = version
        return False

    def has_unsent(self) -> bool:
        return self.outgoing.has_work() or bool(self.file.outbox.peek(1, set()))

    def work(self) -> None:
        """Do the next piece of local work: above all, turn captured writes into parts to send."""
        file, outgoing = self.file, self.outgoing
        if file.is_stale():
            file.refresh()
        if outgoing.needs_view():
            outgoing.capture_from_view()
            return
        with file.transaction():
            if file.is_stale() or outgoing.needs_view():
                return
            outgoing.capture_under_lock()
            outgoing.announce_page()
            if file.states.any_due():
                with file.changing_user_rows():
                    file.writer.settle(CHUNK_ROWS)

    def save(self) -> None:
        """Record how far the log has been read, if only other kinds of update have come."""
        if self.file.progress.unsaved:
            with self.file.transaction():
                pass
