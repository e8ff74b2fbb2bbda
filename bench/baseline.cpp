// The yardstick: a price-time book as it is usually written in C++. It has limit, market, IOC,
// cancel and modify, for one symbol and one account. It reads the same 64-byte commands as the
// matcher and writes the same reports, byte for byte, which the benchmark checks.

#include <algorithm>
#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <unordered_map>
#include <vector>

namespace {

struct Command {
  uint8_t kind, side, tif, flags, stp, phase;
  uint16_t symbol;
  uint32_t quantity, display;
  uint64_t id;
  int64_t price, stop_price;
  uint64_t request;
  int64_t time_ns;
  uint16_t account, refusal;
  uint32_t open_elsewhere;
};

struct Report {
  uint8_t kind, side, reason, flags;
  uint16_t account, symbol;
  uint32_t quantity, remaining;
  uint64_t id;
  int64_t price, filled;
  uint64_t request;
  int64_t time_ns, venue_id;
};

static_assert(sizeof(Command) == 64 && sizeof(Report) == 64);

enum Kind : uint8_t { NEW = 1, CANCEL, MODIFY };
enum ReportKind : uint8_t { ACCEPTED = 1, FILL, CANCELED, MODIFIED, REJECTED = 6 };
enum Reason : uint8_t { DUPLICATE = 8, UNKNOWN_ORDER, REQUESTED = 64, UNFILLED };
constexpr uint8_t BUY = 0, IOC = 2, MARKET = 1, MAKER = 8, OWN = 16, LAST = 32;

// Every container node comes from a free list, so a warm book never calls malloc.
class Arena {
 public:
  void* take(size_t size) {
    void*& free = free_[size / 8];
    if (void* node = free) {
      free = *static_cast<void**>(node);
      return node;
    }
    if (size > left_) {
      chunks_.emplace_back(new char[left_ = 1 << 20]);
      next_ = chunks_.back().get();
    }
    left_ -= size;
    return (next_ += size) - size;
  }
  void give(void* node, size_t size) {
    *static_cast<void**>(node) = free_[size / 8];
    free_[size / 8] = node;
  }

 private:
  void* free_[32] = {};
  char* next_ = nullptr;
  size_t left_ = 0;
  std::vector<std::unique_ptr<char[]>> chunks_;
};

Arena* arena;

template <class T>
struct Pooled {
  using value_type = T;
  Pooled() = default;
  template <class U>
  Pooled(const Pooled<U>&) {}
  T* allocate(size_t n) {
    return n == 1 ? static_cast<T*>(arena->take(sizeof(T))) : std::allocator<T>().allocate(n);
  }
  void deallocate(T* p, size_t n) {
    n == 1 ? arena->give(p, sizeof(T)) : std::allocator<T>().deallocate(p, n);
  }
  bool operator==(const Pooled&) const { return true; }
  bool operator!=(const Pooled&) const { return false; }
};

struct Order {
  uint64_t id;
  int64_t price, filled, venue_id;
  uint32_t remaining;
  uint8_t side, flags;
};

struct Level {
  std::list<Order, Pooled<Order>> queue;
  int64_t quantity = 0;
};

// Bids are keyed by the negated price, so that on both sides the best level is the first.
using Levels = std::map<int64_t, Level, std::less<int64_t>, Pooled<std::pair<const int64_t, Level>>>;

struct Place {
  Levels::iterator level;
  decltype(Level::queue)::iterator order;
};

class Book {
 public:
  Book() { index_.reserve(1 << 16); }

  size_t process(const Command* commands, size_t count, Report* out) {
    out_ = out;
    for (const Command* c = commands; c != commands + count; ++c) {
      auto found = index_.find(c->id);
      if (c->kind == NEW) {
        found == index_.end() ? enter(*c) : reject(*c, DUPLICATE);
      } else if (found == index_.end()) {
        reject(*c, UNKNOWN_ORDER);
      } else {
        c->kind == CANCEL ? cancel(*c, found) : modify(*c, found);
      }
      out_[-1].flags |= LAST;
    }
    return out_ - out;
  }

 private:
  using Index = std::unordered_map<uint64_t, Place, std::hash<uint64_t>, std::equal_to<uint64_t>,
                                   Pooled<std::pair<const uint64_t, Place>>>;

  static int64_t key(uint8_t side, int64_t price) { return side == BUY ? -price : price; }

  Report& report(const Command& c, const Order& o, ReportKind kind, uint32_t quantity) {
    return *out_++ = {kind,     o.side,      0,    uint8_t(o.flags | OWN), c.account, c.symbol,
                      quantity, o.remaining, o.id, o.price,                o.filled,  c.request,
                      c.time_ns, o.venue_id};
  }

  void reject(const Command& c, Reason reason) {
    report(c, {c.id, c.price, 0, 0, 0, c.side, 0}, REJECTED, c.quantity).reason = reason;
  }

  void report_canceled(const Command& c, Order& o, Reason reason) {
    uint32_t quantity = o.remaining;
    o.remaining = 0;
    report(c, o, CANCELED, quantity).reason = reason;
  }

  void fill(const Command& c, Order& o, int64_t price, uint32_t quantity, uint8_t flags) {
    o.remaining -= quantity;
    o.filled += quantity;
    Report& r = report(c, o, FILL, quantity);
    r.flags |= flags;
    r.price = price;
    r.venue_id = trades_;
  }

  void match(const Command& c, Order& o) {
    Levels& levels = sides_[!o.side];
    int64_t limit = o.flags & MARKET ? INT64_MAX : key(!o.side, o.price);
    while (o.remaining && !levels.empty() && levels.begin()->first <= limit) {
      Level& level = levels.begin()->second;
      Order& resting = level.queue.front();
      uint32_t quantity = std::min(o.remaining, resting.remaining);
      ++trades_;
      fill(c, resting, resting.price, quantity, MAKER);
      fill(c, o, resting.price, quantity, 0);
      level.quantity -= quantity;
      if (!resting.remaining) {
        index_.erase(resting.id);
        level.queue.pop_front();
        if (level.queue.empty()) levels.erase(levels.begin());
      }
    }
  }

  Place rest(const Order& o) {
    auto level = sides_[o.side].try_emplace(key(o.side, o.price)).first;
    level->second.quantity += o.remaining;
    return {level, level->second.queue.insert(level->second.queue.end(), o)};
  }

  Order take_out(Place place) {
    Order o = *place.order;
    Level& level = place.level->second;
    level.quantity -= o.remaining;
    level.queue.erase(place.order);
    if (level.queue.empty()) sides_[o.side].erase(place.level);
    return o;
  }

  void enter(const Command& c) {
    Order o{c.id, c.price, 0, ++orders_, c.quantity, c.side, c.flags};
    report(c, o, ACCEPTED, o.remaining);
    match(c, o);
    if (!o.remaining) return;
    if (c.tif == IOC || o.flags & MARKET) return report_canceled(c, o, UNFILLED);
    index_.emplace(o.id, rest(o));
  }

  void cancel(const Command& c, Index::iterator found) {
    Order o = take_out(found->second);
    index_.erase(found);
    report_canceled(c, o, REQUESTED);
  }

  void modify(const Command& c, Index::iterator found) {
    Order& kept = *found->second.order;
    if (c.price == kept.price && c.quantity <= kept.remaining) {
      found->second.level->second.quantity -= kept.remaining - c.quantity;
      kept.remaining = c.quantity;
      report(c, kept, MODIFIED, c.quantity);
      return;
    }
    Order o = take_out(found->second);
    o.price = c.price;
    o.remaining = c.quantity;
    o.venue_id = ++orders_;
    report(c, o, MODIFIED, o.remaining);
    match(c, o);
    if (o.remaining) {
      found->second = rest(o);
    } else {
      index_.erase(found);
    }
  }

  Levels sides_[2];
  Index index_;
  int64_t orders_ = 0, trades_ = 0;
  Report* out_ = nullptr;
};

Book* book;

}  // namespace

extern "C" void reset() {
  delete book;
  delete arena;
  arena = new Arena;
  book = new Book;
}

extern "C" size_t process(const Command* commands, size_t count, Report* out) {
  return book->process(commands, count, out);
}
