"""Primes for the hash families of `hashed` and `prg`."""

import math
from functools import cache

from gossipd.protocols.partners import Dice

# With these witnesses Miller and Rabin's test is exact below 3·10^24, and all but certain above.
WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)
_PRIMORIAL = math.prod(WITNESSES)


def is_prime(number: int) -> bool:
    if number < 2 or math.gcd(number, _PRIMORIAL) > 1:
        return number in WITNESSES
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    for witness in WITNESSES:
        power = pow(witness, (number - 1) >> twos, number)
        if power == 1:
            continue
        for _ in range(twos):
            if power == number - 1:
                break
            power = power * power % number
        else:
            return False
    return True


def random_prime(dice: Dice, low: int) -> int:
    """A prime in low..2·low-1: the first one from a random point on, going round.

    It costs lg low bits, as the paper counts. Drawing until a prime turns up would cost about
    ln low times as many.
    """
    offset = dice.below(low)
    while not is_prime(low + offset):
        offset = (offset + 1) % low
    return low + offset


@cache
def prime_below(bound: int) -> int:
    return next(filter(is_prime, range(bound - 1, 1, -1)))
