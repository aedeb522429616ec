"""The products of genotypes with columns of numbers, which is nearly all of a scan's arithmetic.

Hard calls are never unpacked. A byte holds four people, and so has 81 values once its missing calls are set aside.
Each value's sum of those people's rows is tabulated once, and then serves every variant.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fedstan.common.arrays import Array
from fedstan.runtime.compiled import kernel
from fedstan.tables.genotypes import Calls, HardCalls
from fedstan.tables.genotypes.calls import low_bits, padded

_WIDTH = 24  # columns in a pass: three vector registers, and enough for nine taus and 13 covariates
_LOW = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)
_PAIRS = (0, 2, 3, 8, 10, 11, 12, 14, 15)  # the codes of two people
_STRIDE = 261  # rows for a byte: with 256, the commonest values of all eight would share a place in the cache
_WORDS_AT_ONCE, _WORDS_IN_SINGLE = 16, 64


class Sums(NamedTuple):
    """Over the people in use. A genotype is taken about its mean, which a missing one is given."""

    tally: Array  # (variants, 3): the people nearest to 0, 1 and 2 copies
    levels: Array  # (variants, 3): their mean genotypes
    mean: Array
    squares: Array
    weighted_squares: Array
    products: Array  # (variants, columns)

    @property
    def carriers(self) -> Array:
        """The people whose genotype is not the commonest."""
        return self.tally.sum(axis=1) - self.tally.max(axis=1)


class Columns:
    """Columns that each sum to 0 and weights with mean 1, laid out as a file lists its people."""

    def __init__(self, columns: list[Array], weights: Array, places: Array, people: int) -> None:
        self.places, self.count = places.astype(np.uint32), len(columns)
        self.used = np.bincount(places, minlength=people) > 0
        columns = [*columns, weights - 1, weights - 1]
        self.tables = np.zeros((-(-len(columns) // _WIDTH), padded(people), _WIDTH), np.float32)
        for at, table in enumerate(self.tables):
            own = columns[at * _WIDTH :][:_WIDTH]
            table[places, : len(own)] = np.array(own, np.float32).T
        self.weights = np.zeros(people, np.float32)
        self.weights[places] = weights

    def sums(self, calls: Calls) -> Sums:
        return self._of_codes(calls) if isinstance(calls, HardCalls) else self._of_dosages(calls.values)

    def centred(self, calls: Calls, rows: Array, mean: Array, places: Array) -> Array:
        """(rows, places): these variants' genotypes about their means, for some of the file's people."""
        if isinstance(calls, HardCalls):
            levels = np.column_stack([2 - mean, 0 * mean, 1 - mean, -mean]).astype(np.float32)
            return _unpacked(calls.codes, rows, levels, places)
        values = calls.values[rows].take(places, axis=1) - mean.astype(np.float32)[:, None]
        values[np.isnan(values)] = 0
        return values

    def _of_codes(self, calls: HardCalls) -> Sums:
        words, mask, count = calls.codes.view(np.uint64), low_bits(self.used), self.count
        two_copies = np.full((len(self.tables), _WIDTH), 2, np.float32)
        two_copies.flat[count + 1] = 4  # that column is multiplied by the genotype's square
        passes = zip(self.tables, two_copies, strict=True)
        called, absent = np.concatenate([_tabulated_products(words, mask, *one) for one in passes], axis=2)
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
            passes = [centred[: len(found[rows])] @ table[: len(used)] for table in self.tables]
            products[rows] = np.hstack(passes)[:, : self.count]
        tally = found[:, :3].astype(np.int64)
        mean, squares, weighted = found[:, 6:].T
        return Sums(tally, found[:, 3:6] / np.maximum(tally, 1), mean, squares, weighted, products)


def _row_sums(accumulate: bool) -> Any:
    """A row of `target` becomes, or gains, the sum of a tuple of rows of `source`. Each has `_WIDTH` numbers.

    It is written as vectors because the compiler would otherwise check each short row for overlap.
    """

    @intrinsic
    def add(_: Any, target: Any, at: Any, source: Any, rows: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            def pointer(argument: int, row: Any) -> Any:
                array = context.make_array(signature.args[argument])(context, builder, given[argument])
                place = builder.gep(array.data, [builder.mul(row, row.type(_WIDTH))])
                return builder.bitcast(place, ir.VectorType(ir.FloatType(), _WIDTH).as_pointer())

            out = pointer(0, given[1])
            places = [pointer(2, builder.extract_value(given[3], j)) for j in range(len(rows))]
            terms = [builder.load(place, align=4) for place in places + [out] * accumulate]
            while len(terms) > 1:
                terms = [*terms[2:], builder.fadd(*terms[:2])]
            builder.store(terms[0], out, align=4)

        return types.void(target, types.intp, source, rows), generate

    return add


_add, _put = _row_sums(True), _row_sums(False)


def _bit_count(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, given: builder.ctpop(given[0])


_set_bits: Any = intrinsic(_bit_count)


@kernel()
def _unpacked(codes: Array, rows: Array, levels: Array, places: Array) -> Array:
    out, four = np.empty((len(rows), len(places)), np.float32), np.empty((256, 4), np.float32)
    for v in range(len(rows)):
        for byte in range(256):
            for person in range(4):
                four[byte, person] = levels[v, byte >> 2 * person & 3]
        own = codes[rows[v]]
        for i in range(len(places)):
            out[v, i] = four[own[places[i] >> np.uint32(2)], places[i] & np.uint32(3)]
    return out


@kernel()
def _tally(words: Array, mask: Array) -> Array:
    """(variants, 3): the people with no copy, with one, and with no call."""
    tally = np.empty((len(words), 3), np.int64)
    for v in range(len(words)):
        lows = highs = both = 0
        for w in range(len(mask)):
            low, high = words[v, w] & mask[w], words[v, w] >> _ONE & mask[w]
            lows, highs = lows + _set_bits(low), highs + _set_bits(high)
            both += _set_bits(low & high)
        tally[v, 0], tally[v, 1], tally[v, 2] = both, highs - both, lows - both
    return tally


@kernel()
def _set_aside(tile: Array, mask: Any, table: Array, first: int, absent: Array, pending: Array) -> None:
    """Code a word's missing calls as no copy, and add those people's rows to `absent`, without branching."""
    count = 0
    for v in range(len(tile)):
        missing = tile[v] & ~(tile[v] >> _ONE) & _LOW
        tile[v] |= missing << _ONE
        pending[np.uintp(count), 0], pending[np.uintp(count), 1] = v, missing & mask
        count += missing & mask != 0
    while count:
        waiting, count = count, 0
        for at in range(waiting):
            variant, missing = pending[at, 0], pending[at, 1]
            _add(absent, np.intp(variant), table, (first + (_set_bits(~missing & missing - _ONE) >> 1),))
            missing &= missing - _ONE
            pending[np.uintp(count), 0], pending[np.uintp(count), 1] = variant, missing
            count += missing != 0


@kernel()
def _tabulate(table: Array, first: int, two_copies: Array, ones: Array, twos: Array, fours: Array) -> None:
    """By code, for one word: each person's row, then each pair's sum, then each byte's."""
    for person in range(32):
        for k in range(_WIDTH):
            ones[4 * person, k] = table[first + person, k] * two_copies[k]
        _put(ones, 4 * person + 2, table, (first + person,))
    for pair in range(16):
        for code in _PAIRS:
            _put(twos, 16 * pair + code, ones, (8 * pair + (code & 3), 8 * pair + 4 + (code >> 2)))
    for byte in range(8):
        for high in _PAIRS:
            for low in _PAIRS:
                _put(fours, _STRIDE * byte + 16 * high + low, twos, (32 * byte + low, 32 * byte + 16 + high))


@kernel()
def _tabulated_products(words: Array, mask: Array, table: Array, two_copies: Array) -> Array:
    """(2, variants, columns): each variant's product with the table, and the sum of its missing people's rows."""
    variants = len(words)
    # Single precision serves for a stretch of people, and the stretches are added in double.
    totals, recent = np.zeros(2 * variants * _WIDTH), np.zeros(2 * variants * _WIDTH, np.float32)
    called, absent = recent[: variants * _WIDTH], recent[variants * _WIDTH :]
    tiles = np.empty(
        (_WORDS_AT_ONCE, variants | 8), np.uint64
    )  # an uneven length keeps rows apart in the cache
    pending = np.empty((variants, 2), np.uint64)
    ones, twos = np.zeros((32 * 4, _WIDTH), np.float32), np.zeros((16 * 16, _WIDTH), np.float32)
    fours = np.zeros((8 * _STRIDE, _WIDTH), np.float32)
    for first in range(0, len(mask), _WORDS_AT_ONCE):
        stop = min(first + _WORDS_AT_ONCE, len(mask))
        for v in range(variants):
            for w in range(stop - first):
                tiles[w, v] = words[v, np.uintp(first + w)]
        for w in range(first, stop):
            if not mask[w]:
                continue
            tile = tiles[w - first, :variants]
            _set_aside(tile, mask[w], table, 32 * w, absent, pending)
            _tabulate(table, 32 * w, two_copies, ones, twos, fours)
            for v in range(variants):
                codes = np.intp(tile[v])
                rows = (
                    codes & 255,
                    1 * _STRIDE + (codes >> 8 & 255),
                    2 * _STRIDE + (codes >> 16 & 255),
                    3 * _STRIDE + (codes >> 24 & 255),
                    4 * _STRIDE + (codes >> 32 & 255),
                    5 * _STRIDE + (codes >> 40 & 255),
                    6 * _STRIDE + (codes >> 48 & 255),
                    7 * _STRIDE + (codes >> 56 & 255),
                )
                _add(called, v, fours, rows)
        if first % _WORDS_IN_SINGLE == 0 or stop == len(mask):
            for at in range(len(totals)):
                totals[at] += recent[at]
                recent[at] = 0
    return totals.reshape(2, variants, _WIDTH)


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
