"""Programs that go on writing during a migration."""

import sqlite3
import threading
import time
from contextlib import contextmanager
from itertools import count


@contextmanager
def writing(machines, statements):
    """Each machine runs whichever statement its schema takes, with a new name each time.

    It yields the list of the names that were committed.
    """
    stop, committed = threading.Event(), []

    def write(machine):
        with machine.connect() as db:
            for number in count():
                name = f"{machine.directory.name}-{number}"
                for statement in statements:
                    try:
                        db.execute(statement, (name,))
                    except (sqlite3.OperationalError, sqlite3.IntegrityError):
                        continue
                    committed.append(name)
                    break
                if stop.wait(0.01):
                    return

    threads = [threading.Thread(target=write, args=[machine]) for machine in machines]
    for thread in threads:
        thread.start()
    try:
        while len(committed) < 60 and all(thread.is_alive() for thread in threads):
            time.sleep(0.01)
        yield committed
    finally:
        stop.set()
        for thread in threads:
            thread.join()
