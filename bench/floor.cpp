// The practical limit for a book on this machine. It has one symbol and one account, trusts every
// field, and indexes arrays by id and by price. A report is a copy of its command, written to a
// small ring, and a modify always loses its place. It knows limit, IOC, cancel and modify.

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>

namespace {

// bench/yardsticks.py checks a workload against these two.
constexpr uint32_t PRICES = 1 << 18, IDS = 1 << 21;
constexpr uint32_t NO_RANK = PRICES - 1, RING = 1 << 14;

enum Kind : uint8_t { NEW = 1, CANCEL, MODIFY };
enum ReportKind : uint8_t { ACCEPTED = 1, FILL, CANCELED, MODIFIED, REJECTED = 6 };
constexpr uint8_t IOC = 2;

struct Frame {
  uint8_t kind, side, tif, other[5];
  uint32_t quantity, display;
  uint64_t id;
  int64_t price, tail[4];
};
static_assert(sizeof(Frame) == 64);

// Slot 0 stands for none, and takes the writes that would otherwise need a branch.
struct Order {
  uint32_t id, side, rank, open, ahead, behind;
};

struct Queue {
  uint32_t front, back;
};

// Rank 0 is the best price that a side could have. NO_RANK is always marked, so a search ends.
struct Side {
  Queue queues[PRICES];
  uint64_t leaves[PRICES / 64], branches[PRICES / 4096], root;
  uint32_t best;

  static uint64_t bit(uint32_t index, bool on = true) { return uint64_t{on} << index % 64; }

  void mark(uint32_t rank) {
    leaves[rank / 64] |= bit(rank);
    branches[rank / 4096] |= bit(rank / 64);
    root |= bit(rank / 4096);
    best = std::min(best, rank);
  }

  void unmark_if_empty(uint32_t rank) {
    uint64_t leaf = leaves[rank / 64] &= ~bit(rank, !queues[rank].front);
    uint64_t branch = branches[rank / 4096] &= ~bit(rank / 64, !leaf);
    root &= ~bit(rank / 4096, !branch);
    uint32_t found = __builtin_ctzll(root);
    found = 64 * found + __builtin_ctzll(branches[found]);
    best = 64 * found + __builtin_ctzll(leaves[found]);
  }
};

struct {
  alignas(64) Frame ring[RING];
  Order orders[IDS];
  uint32_t slot_of[IDS];
  Side sides[2];
} book;

// A local of `process`, so that its counters stay in registers.
struct Run {
  size_t reports = 0;
  uint32_t spare = 0, highest = 0;

  void report(const Frame& command, uint8_t kind, uint32_t quantity) {
    Frame& out = book.ring[reports++ % RING];
    out = command;
    out.kind = kind;
    out.quantity = quantity;
  }

  void rest(uint32_t id, uint32_t side, uint32_t rank, uint32_t open) {
    uint32_t slot = spare ? spare : ++highest;
    spare = spare ? book.orders[slot].behind : 0;
    Queue& queue = book.sides[side].queues[rank];
    book.orders[slot] = {id, side, rank, open, queue.back, 0};
    book.orders[queue.back].behind = slot;
    queue = {queue.back ? queue.front : slot, slot};
    book.sides[side].mark(rank);
    book.slot_of[id] = slot;
  }

  void take_out(uint32_t slot) {
    const Order order = book.orders[slot];
    Queue& queue = book.sides[order.side].queues[order.rank];
    book.orders[order.ahead].behind = order.behind;
    book.orders[order.behind].ahead = order.ahead;
    queue = {order.ahead ? queue.front : order.behind, order.behind ? queue.back : order.ahead};
    book.sides[order.side].unmark_if_empty(order.rank);
    book.slot_of[order.id] = 0;
    book.orders[slot].behind = spare;
    spare = slot;
  }

  void enter(const Frame& command) {
    uint32_t side = command.side, open = command.quantity;
    uint32_t rank = command.price ^ (NO_RANK & (side - 1));  // a bid's is NO_RANK less its price
    Side& opposite = book.sides[!side];
    while (open && opposite.best <= NO_RANK - rank) {
      uint32_t maker = opposite.queues[opposite.best].front;
      uint32_t traded = std::min(open, book.orders[maker].open);
      report(command, FILL, traded);
      report(command, FILL, traded);
      open -= traded;
      if (!(book.orders[maker].open -= traded)) take_out(maker);
    }
    if (open) command.tif == IOC ? report(command, CANCELED, open) : rest(command.id, side, rank, open);
  }

  void apply(const Frame& command) {
    if (command.kind == NEW) {
      report(command, ACCEPTED, command.quantity);
      return enter(command);
    }
    uint32_t slot = book.slot_of[command.id];
    if (!slot) return report(command, REJECTED, command.quantity);
    report(command, command.kind == CANCEL ? CANCELED : MODIFIED, command.quantity);
    take_out(slot);
    if (command.kind == MODIFY) enter(command);
  }
};

}  // namespace

// Exported, or the compiler could drop reports that nothing reads.
extern "C" const void* reports() { return book.ring; }

extern "C" void reset() {
  std::memset(&book, 0, sizeof book);
  for (Side& side : book.sides) side.mark(side.best = NO_RANK);
}

// Once after each reset. Returns how many reports it wrote.
extern "C" __attribute__((flatten)) size_t process(const Frame* commands, size_t count) {
  constexpr size_t FAR = 24, NEAR = 8;
  Run run;
  size_t row = 0;
  for (; row + FAR < count; ++row) {
    __builtin_prefetch(commands + row + FAR);
    __builtin_prefetch(book.slot_of + commands[row + NEAR].id);
    run.apply(commands[row]);
  }
  for (; row < count; ++row) run.apply(commands[row]);
  return run.reports;
}
