"""What `--param` may set for the default protocol."""

from collections.abc import Mapping

from gossipd.common.params import Param

WINDOW = 8192  # writers wait while this many updates are being spread
PARAMS = {
    "paced": Param(0, 0, 1, "1: one hop a round; 0: send at once on a quiet link", whole=True),
    "ternary": Param(1, 0, 1, "1: shifts a·3^t; 0: a random shift each round", whole=True),
    "compress": Param(1, 0, 1, "1: deflate a batch where that saves a fifth", whole=True),
    "patience": Param(3, 1, 1000, "the fewest rounds to wait for an ack", whole=True),
    "bypass_after": Param(2, 1, 16, "unanswered sends before a peer is bypassed", whole=True),
    "most_sends": Param(5, 1, 16, "sends of one batch before it is left to repair", whole=True),
}


def with_defaults(given: Mapping[str, float]) -> dict[str, int]:
    return {name: int(given.get(name, param.default or 0)) for name, param in PARAMS.items()}
