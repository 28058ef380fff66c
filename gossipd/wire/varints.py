"""A short list of natural numbers: their count and then each, in seven bits a byte."""

from collections.abc import Sequence

from gossipd.errors import MalformedError

MOST_BITS = 64


def pack(numbers: Sequence[int]) -> bytes:
    packed = bytearray()
    for number in (len(numbers), *numbers):
        while number > 127:
            packed.append(number & 127 | 128)
            number >>= 7
        packed.append(number)
    return bytes(packed)


def unpack(data: bytes, at: int, most: int) -> tuple[list[int], int]:
    """Returns the numbers, and the place after them."""
    numbers: list[int] = []
    number = shift = 0
    for at in range(at, len(data)):  # noqa: B020
        number |= (data[at] & 127) << shift
        shift += 7
        if number >> MOST_BITS or shift > MOST_BITS + 6:
            break
        if data[at] < 128:
            numbers.append(number)
            number = shift = 0
            if numbers[0] > most:
                break
            if len(numbers) > numbers[0]:
                return numbers[1:], at + 1
    raise MalformedError
