"""Price levels in order of priority, as a 64-way trie of bitmaps.

A level's key is its price, complemented where higher prices come first, so the best level always
has the lowest key. The root is only as tall as the prices in the ladder need, seven nodes at most,
and a level hangs from the highest node where it has a digit to itself.
"""

from matcher.book import LADDERS, NO_KEY, NONE, Book
from ringbuf.jit import Record, i64, inline, u32, u64
from ringbuf.native import choose, trailing_zeros, unlikely

BITS = 6
DIGIT = 63
IS_LEVEL = 2**31  # marks a child that is a level, and not a node


@inline
def ladder_of(book: Book, symbol: int, which: int) -> Record:
    return book.ladders[u64(i64(symbol) * LADDERS + i64(which))]


@inline
def reaches(ladder: Record, price: int) -> bool:
    """Whether the ladder's best level is at `price` or better."""
    return bool(ladder.best_key <= price ^ ladder.flip)


@inline
def _digit(node: Record, key: int) -> int:
    return i64((key >> node.shift) & DIGIT)


@inline
def _new_node(book: Book, parent: int, shift: int) -> int:
    state = book.state[0]
    slot = state.free_node
    if slot != NONE:
        state.free_node = book.nodes[slot].parent
    else:
        state.nodes_used += 1
        slot = state.nodes_used
    book.nodes[slot].parent, book.nodes[slot].shift = parent, shift
    return u32(slot)


@inline
def _new_level(book: Book, price: int, node: int) -> int:
    state = book.state[0]
    slot = state.free_level
    if slot != NONE:
        state.free_level = book.levels[slot].node
    else:
        state.levels_used += 1
        slot = state.levels_used
    book.levels[slot].price, book.levels[slot].node = price, node
    return u32(slot)


@inline
def _attach(node: Record, digit: int, child: int) -> None:
    node.occupied |= 1 << digit
    node.children[u64(digit)] = child


@inline
def _cover(book: Book, ladder: Record, key: int) -> None:
    """Give the ladder a root whose range includes `key`."""
    if ladder.root == NONE:
        ladder.root, ladder.shift, ladder.prefix = _new_node(book, NONE, 0), 0, key >> BITS
    while key >> ladder.shift >> BITS != ladder.prefix:
        ladder.shift += BITS
        root = _new_node(book, NONE, ladder.shift)
        _attach(book.nodes[root], ladder.prefix & DIGIT, ladder.root)
        book.nodes[ladder.root].parent = root
        ladder.root = root
        ladder.prefix >>= BITS


@inline
def level_for(book: Book, ladder: Record, price: int) -> int:
    """The level at `price`, made if there is none. The caller must put an order in it."""
    key = price ^ ladder.flip
    if unlikely(ladder.root == NONE or key >> ladder.shift >> BITS != ladder.prefix):
        _cover(book, ladder, key)
    at, shift = ladder.root, ladder.shift
    node, digit = book.nodes[at], (key >> shift) & DIGIT
    while (node.occupied >> digit) & 1:
        child, shift = node.children[u64(digit)], shift - BITS
        if child & IS_LEVEL:
            slot = u32(child ^ IS_LEVEL)
            other = book.levels[slot]
            if shift < 0 or other.price == price:
                return slot
            other.node = _new_node(book, at, shift)  # which moves it down, to make room beside it
            _attach(book.nodes[other.node], ((other.price ^ ladder.flip) >> shift) & DIGIT, child)
            child = node.children[u64(digit)] = other.node
        at = child
        node, digit = book.nodes[at], (key >> shift) & DIGIT
    slot = _new_level(book, price, at)
    _attach(node, digit, slot | IS_LEVEL)
    ladder.best = choose(key < ladder.best_key, slot, ladder.best)
    ladder.best_key = min(key, ladder.best_key)
    return slot


@inline
def _first_below(book: Book, node: Record, occupied: int) -> int:
    """The level with the lowest key under the `occupied` children of a node."""
    child = node.children[u64(trailing_zeros(occupied))]
    while not child & IS_LEVEL:
        node = book.nodes[child]
        child = node.children[u64(trailing_zeros(node.occupied))]
    return u32(child ^ IS_LEVEL)


@inline
def remove_level(book: Book, ladder: Record, slot: int) -> None:
    """Drop a level that has become empty, with the nodes that led only to it."""
    state, level = book.state[0], book.levels[slot]
    at, key = level.node, level.price ^ ladder.flip
    level.node = state.free_level
    state.free_level = slot
    while at != NONE:
        node = book.nodes[at]
        node.occupied &= ~(1 << _digit(node, key))
        if node.occupied:
            if slot == ladder.best:
                ladder.best = _first_below(book, node, node.occupied)
                ladder.best_key = book.levels[ladder.best].price ^ ladder.flip
            return
        at, node.parent, state.free_node = node.parent, state.free_node, at
    ladder.root, ladder.best, ladder.best_key = NONE, NONE, NO_KEY


@inline
def next_level(book: Book, ladder: Record, slot: int) -> int:
    """The next worse level, or NONE."""
    at, key = book.levels[slot].node, book.levels[slot].price ^ ladder.flip
    while at != NONE:
        node = book.nodes[at]
        later = node.occupied & (-2 << _digit(node, key))
        if later:
            return _first_below(book, node, later)
        at = node.parent
    return NONE


@inline
def previous_level(book: Book, ladder: Record, slot: int) -> int:
    """The next better level, or NONE. Only auctions walk this way, so it need not be quick."""
    at, key = book.levels[slot].node, book.levels[slot].price ^ ladder.flip
    digit = _digit(book.nodes[at], key)
    while at != NONE:
        node = book.nodes[at]
        digit -= 1
        if digit < 0:
            at, digit = node.parent, _digit(book.nodes[node.parent], key)
        elif (node.occupied >> digit) & 1:
            if node.children[digit] & IS_LEVEL:
                return u32(node.children[digit] ^ IS_LEVEL)
            at, digit = node.children[digit], DIGIT + 1
    return NONE
