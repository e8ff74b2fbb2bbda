"""Price levels in order of priority, as a 64-way trie of bitmaps.

A level's key is its price, complemented where higher prices come first, so the best level always
has the lowest key. The root is only as tall as the prices in the ladder need, seven nodes at most.
"""

from matcher.book import LADDERS, NO_KEY, NONE, Book
from ringbuf.jit import Record, i64, inline, u32, u64
from ringbuf.native import choose, trailing_zeros, unlikely

BITS = 6
DIGIT = 63


@inline
def ladder_of(book: Book, symbol: int, which: int) -> Record:
    return book.ladders[u64(i64(symbol) * LADDERS + i64(which))]


@inline
def reaches(ladder: Record, price: int) -> bool:
    """Whether the ladder's best level is at `price` or better."""
    return bool(ladder.best_key <= price ^ ladder.flip)


@inline
def _new_node(book: Book, parent: int, digit: int) -> int:
    state = book.state[0]
    slot = state.free_node
    if slot != NONE:
        state.free_node = book.nodes[slot].parent
    else:
        state.nodes_used += 1
        slot = state.nodes_used
    node = book.nodes[slot]
    node.parent = parent
    node.digit = digit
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
    level = book.levels[slot]
    level.price = price
    level.node = node
    return u32(slot)


@inline
def _attach(node: Record, digit: int, child: int) -> None:
    node.occupied |= 1 << digit
    node.children[u64(digit)] = child


@inline
def _cover(book: Book, ladder: Record, key: int) -> None:
    """Give the ladder a root whose range includes `key`."""
    if ladder.root == NONE:
        ladder.root = _new_node(book, NONE, 0)
        ladder.shift = 0
        ladder.prefix = key >> BITS
    while key >> ladder.shift >> BITS != ladder.prefix:
        below = book.nodes[ladder.root]
        below.parent = _new_node(book, NONE, 0)
        below.digit = ladder.prefix & DIGIT
        _attach(book.nodes[below.parent], ladder.prefix & DIGIT, ladder.root)
        ladder.root = below.parent
        ladder.shift += BITS
        ladder.prefix >>= BITS


@inline
def level_for(book: Book, ladder: Record, price: int) -> int:
    """The level at `price`, made if there is none. The caller must put an order in it."""
    key = price ^ ladder.flip
    if unlikely(ladder.root == NONE or key >> ladder.shift >> BITS != ladder.prefix):
        _cover(book, ladder, key)
    slot, shift = ladder.root, ladder.shift
    while shift > 0:
        node, digit = book.nodes[slot], (key >> shift) & DIGIT
        if not (node.occupied >> digit) & 1:
            _attach(node, digit, _new_node(book, slot, digit))
        slot = node.children[u64(digit)]
        shift -= BITS
    leaf, digit = book.nodes[slot], key & DIGIT
    if (leaf.occupied >> digit) & 1:
        return u32(leaf.children[u64(digit)])
    level = _new_level(book, price, slot)
    _attach(leaf, digit, level)
    ladder.best = choose(key < ladder.best_key, level, ladder.best)
    ladder.best_key = min(key, ladder.best_key)
    return level


@inline
def _first_below(book: Book, node: Record, occupied: int, height: int) -> int:
    """The level with the lowest key under the `occupied` children of a node."""
    slot = node.children[u64(trailing_zeros(occupied))]
    for _ in range(height):
        node = book.nodes[slot]
        slot = node.children[u64(trailing_zeros(node.occupied))]
    return u32(slot)


@inline
def remove_level(book: Book, ladder: Record, slot: int) -> None:
    """Drop a level that has become empty, with the nodes that led only to it."""
    state, level = book.state[0], book.levels[slot]
    at, digit, height = level.node, (level.price ^ ladder.flip) & DIGIT, 0
    level.node = state.free_level
    state.free_level = slot
    while at != NONE:
        node = book.nodes[at]
        node.occupied &= ~(1 << digit)
        if node.occupied:
            if slot == ladder.best:
                ladder.best = _first_below(book, node, node.occupied, height)
                ladder.best_key = book.levels[ladder.best].price ^ ladder.flip
            return
        parent = node.parent
        node.parent = state.free_node
        state.free_node = at
        at, digit, height = parent, i64(node.digit), height + 1
    ladder.root = NONE
    ladder.best = NONE
    ladder.best_key = NO_KEY


@inline
def next_level(book: Book, ladder: Record, slot: int) -> int:
    """The next worse level, or NONE."""
    level = book.levels[slot]
    at, digit, height = level.node, (level.price ^ ladder.flip) & DIGIT, 0
    while at != NONE:
        node = book.nodes[at]
        later = node.occupied & (-2 << digit)
        if later:
            return _first_below(book, node, later, height)
        at, digit, height = node.parent, i64(node.digit), height + 1
    return NONE


@inline
def previous_level(book: Book, ladder: Record, slot: int) -> int:
    """The next better level, or NONE. Only auctions walk this way, so it need not be quick."""
    level = book.levels[slot]
    at, digit, height = level.node, (level.price ^ ladder.flip) & DIGIT, 0
    while at != NONE:
        node = book.nodes[at]
        digit -= 1
        if digit < 0:
            at, digit, height = node.parent, i64(node.digit), height + 1
        elif (node.occupied >> digit) & 1:
            if height == 0:
                return u32(node.children[u64(digit)])
            at, digit, height = node.children[u64(digit)], DIGIT + 1, height - 1
    return NONE
