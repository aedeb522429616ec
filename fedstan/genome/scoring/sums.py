"""The products of genotypes with columns of numbers, which is nearly all of a scan's arithmetic.

Hard calls are never unpacked. A byte holds four people, and so has 81 values once its missing calls are set aside.
Each value's sum of those people's rows is tabulated once, and then serves every variant.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from fedstan.common.arrays import Array
from fedstan.runtime.compiled import kernel
from fedstan.tables.genotypes import Calls, HardCalls
from fedstan.tables.genotypes.calls import low_bits, padded

_LANES = 8
_LOW = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)
_PAIRS = (0, 2, 3, 8, 10, 11, 12, 14, 15)  # the codes of two people
_WORDS_AT_ONCE = 32


class Sums(NamedTuple):
    """Over the people in use. A genotype is taken about its mean, which a missing one is given."""

    tally: Array  # (variants, 3): the people nearest to 0, 1 and 2 copies
    levels: Array  # (variants, 3): their mean genotypes
    mean: Array
    squares: Array
    weighted_squares: Array
    products: Array  # (variants, columns)


class Columns:
    """Columns that each sum to 0 and weights with mean 1, laid out as a file lists its people."""

    def __init__(self, columns: list[Array], weights: Array, places: Array, people: int) -> None:
        self.places, self.count = places, len(columns)
        self.used = np.bincount(places, minlength=people) > 0
        self.table = np.zeros((padded(people), -(-(self.count + 2) // _LANES) * _LANES), np.float32)
        self.table[places, : self.count + 2] = np.array([*columns, weights - 1, weights - 1], np.float32).T
        self.weights = np.zeros(people, np.float32)
        self.weights[places] = weights

    def sums(self, calls: Calls) -> Sums:
        return self._of_codes(calls) if isinstance(calls, HardCalls) else self._of_dosages(calls.values)

    def _of_codes(self, calls: HardCalls) -> Sums:
        words, mask, count = calls.codes.view(np.uint64), low_bits(self.used), self.count
        two_copies = np.full(self.table.shape[1], 2, np.float32)
        two_copies[count + 1] = 4  # that column is multiplied by the genotype's square
        called, absent = np.zeros((2, len(words), self.table.shape[1]), np.float32)
        _tabulated_products(words, mask, self.table, two_copies, called, absent)
        tally = _tally(words, mask)
        tally[:, 2] = len(self.places) - tally.sum(axis=1)
        mean = tally @ np.arange(3) / np.maximum(tally.sum(axis=1), 1)
        levels = np.arange(3) - mean[:, None]
        squares = np.vecdot(tally, levels**2)
        excess = called[:, count + 1] - 2 * mean * called[:, count] - mean**2 * absent[:, count]
        products = called[:, :count] + mean[:, None] * absent[:, :count]
        return Sums(tally, levels, mean, squares, squares + excess, products)

    def _of_dosages(self, values: Array) -> Sums:
        centred, found = np.empty((32, values.shape[1]), np.float32), np.empty((len(values), 9))
        products, used = np.empty((len(values), self.count)), self.used.astype(np.float32)
        for start in range(0, len(values), len(centred)):
            rows = slice(start, start + len(centred))
            _centre(values[rows], used, self.weights, centred, found[rows])
            products[rows] = (centred[: len(found[rows])] @ self.table[: len(used)])[:, : self.count]
        tally = found[:, :3].astype(np.int64)
        return Sums(tally, found[:, 3:6] / np.maximum(tally, 1), *found[:, 6:].T, products)


def _eight_sums(accumulate: bool) -> Any:
    """`target[at:][:8]` becomes, or gains, the sum of `source[start + shift:][:8]` over a tuple of starts.

    It is written as vectors because the compiler would otherwise check each short row for overlap.
    """

    @intrinsic
    def add(_: Any, target: Any, at: Any, source: Any, starts: Any, shift: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            def pointer(argument: int, start: Any) -> Any:
                array = context.make_array(signature.args[argument])(context, builder, arguments[argument])
                place = builder.gep(array.data, [builder.add(start, arguments[4])])
                return builder.bitcast(place, ir.VectorType(ir.FloatType(), _LANES).as_pointer())

            out = pointer(0, arguments[1])
            places = [pointer(2, builder.extract_value(arguments[3], j)) for j in range(len(starts))]
            terms = [builder.load(place, align=4) for place in places + [out] * accumulate]
            while len(terms) > 1:
                terms = [*terms[2:], builder.fadd(*terms[:2])]
            builder.store(terms[0], out, align=4)

        return types.void(target, types.intp, source, starts, types.intp), generate

    return add


_add, _put = _eight_sums(True), _eight_sums(False)


@intrinsic
def _set_bits(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(
        arguments[0]
    )


@kernel()
def _tally(words: Array, mask: Array) -> Array:
    """(variants, 3): the people with no copy, with one, and with no call."""
    tally = np.empty((len(words), 3), np.int64)
    for v in range(len(words)):
        lows = highs = both = 0
        for w in range(len(mask)):
            low, high = words[v, w] & mask[w], words[v, w] >> _ONE & mask[w]
            lows, highs, both = lows + _set_bits(low), highs + _set_bits(high), both + _set_bits(low & high)  # type: ignore
        tally[v, 0], tally[v, 1], tally[v, 2] = both, highs - both, lows - both
    return tally


@kernel()
def _tabulated_products(
    words: Array, mask: Array, table: Array, two_copies: Array, called: Array, absent: Array
) -> None:
    """Add each variant's product with the table to `called`, and its missing people's rows to `absent`."""
    variants, width = called.shape
    tile = np.empty((_WORDS_AT_ONCE, variants | 8), np.uint64)  # an odd length keeps rows apart in the cache
    # By code: each of four people's row, each of two pairs' sum, and the sum for each of a word's eight bytes.
    ones = np.zeros((4, 4, width), np.float32)
    twos, fours = np.empty((2, 16, width), np.float32), np.empty((8, 256, width), np.float32)
    for first in range(0, len(mask), _WORDS_AT_ONCE):
        stop = min(first + _WORDS_AT_ONCE, len(mask))
        for v in range(variants):
            for w in range(first, stop):
                word = words[v, w]
                missing = word & ~(word >> _ONE) & _LOW
                tile[w - first, v] = word | missing << _ONE
                missing &= mask[w]
                while missing:
                    start = (32 * w + np.intp(trailing_zeros(missing) >> _ONE)) * width
                    for k in range(0, width, _LANES):
                        _add(absent, v * width, table, (start,), k)
                    missing &= missing - _ONE
        for w in range(first, stop):
            if not mask[w]:
                continue
            for byte in range(8):
                for person in range(4):
                    for k in range(width):
                        value = table[32 * w + 4 * byte + person, k]
                        ones[person, 0, k], ones[person, 2, k] = value * two_copies[k], value
                for pair in range(2):
                    for code in _PAIRS:
                        parts = ((8 * pair + (code & 3)) * width, (8 * pair + 4 + (code >> 2)) * width)
                        for k in range(0, width, _LANES):
                            _put(twos, (16 * pair + code) * width, ones, parts, k)
                for k in range(0, width, _LANES):
                    for high in _PAIRS:
                        for low in _PAIRS:
                            at = (256 * byte + 16 * high + low) * width
                            _put(fours, at, twos, (low * width, (16 + high) * width), k)
            for v in range(variants):
                codes = np.intp(tile[w - first, v])
                starts = (
                    (codes & 255) * width,
                    (256 + (codes >> 8 & 255)) * width,
                    (512 + (codes >> 16 & 255)) * width,
                    (768 + (codes >> 24 & 255)) * width,
                    (1024 + (codes >> 32 & 255)) * width,
                    (1280 + (codes >> 40 & 255)) * width,
                    (1536 + (codes >> 48 & 255)) * width,
                    (1792 + (codes >> 56 & 255)) * width,
                )
                for k in range(0, width, _LANES):
                    _add(called, v * width, fours, starts, k)


@kernel(fastmath=True)
def _centre(values: Array, used: Array, weights: Array, centred: Array, found: Array) -> None:
    """Fill `centred`, and each row of `found`: three counts and three sums by class, the mean, and two sums of squares.

    A missing dosage is known by its bits, since fast arithmetic assumes that there is no NaN.
    """
    zero, bits = np.float32(0), values.view(np.int32)
    for v in range(len(values)):
        total = count = zero
        for i in range(len(used)):
            present = used[i] if bits[v, i] & 0x7FFFFFFF < 0x7F800000 else zero
            centred[v, i] = present
            total, count = total + (values[v, i] if present > zero else zero), count + present
        mean = np.float32(total / max(count, np.float32(1)))
        few = many = low = high = whole = squares = weighted = zero
        half, most = np.float32(0.5) - mean, np.float32(1.5) - mean
        for i in range(len(used)):
            present = centred[v, i]
            value = values[v, i] - mean if present > zero else zero
            under, over = present if value < half else zero, present if value > most else zero
            few, many, low, high = few + under, many + over, low + under * value, high + over * value
            whole, squares, weighted = (
                whole + value,
                squares + value * value,
                weighted + weights[i] * value * value,
            )
            centred[v, i] = value
        for at, one in enumerate(
            (few, count - few - many, many, low, whole - low - high, high, mean, squares, weighted)
        ):
            found[v, at] = one
