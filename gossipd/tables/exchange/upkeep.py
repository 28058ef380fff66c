"""What a file does about the other members from time to time."""

from collections.abc import Collection

from gossipd.tables.database.shared_facts import LANES
from gossipd.tables.database.whole import WholeDatabase
from gossipd.tables.exchange.replica import FileReplica
from gossipd.tables.merge import sightings


def tend(replica: FileReplica, members: Collection[int]) -> None:
    """Once the file has joined. `members` include the dead, until they are forgotten."""
    file, scope = replica.file, replica.file.scope
    if not isinstance(scope, WholeDatabase) or scope.is_waiting:
        return
    node_id = file.options.node_id
    if news := scope.facts.news(node_id, members):
        # Its rows go first, so whoever takes over a block has the keys that were used in it.
        with replica.incoming.merging() as ready:
            if ready:
                scope.facts.say(node_id, news, sightings.now_ms(file.db))
                scope.merged(LANES)
