// The practical limit for a round trip through two processes: a front that owns the socket, and a
// back that is pinned as a matcher is. They pass on a count and do no work. Like the venue's, each
// polls for 200 microseconds and then sleeps.
//
// Its argument is the descriptor of a listening socket. It takes one connection, answers each
// 64 bytes with the same 64, and ends when that closes.

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <new>

namespace {

// A peer that has gone is the usual way to end.
void or_exit(bool worked) {
  if (!worked) _exit(0);
}

template <class Condition>
void poll_briefly(Condition is_met) {
  using Clock = std::chrono::steady_clock;
  const auto deadline = Clock::now() + std::chrono::microseconds(200);
  while (!is_met() && Clock::now() < deadline) sched_yield();
}

// One way between the two, with a pipe that is written only to wake a sleeper.
struct Lane {
  alignas(128) std::atomic<unsigned long> sent{0};
  alignas(128) std::atomic<bool> sleeping{false};
  int wake[2];

  Lane() {
    if (pipe(wake)) std::abort();
  }

  void send() {
    sent.fetch_add(1);
    if (sleeping.load()) or_exit(write(wake[1], "!", 1) == 1);
  }

  void receive(unsigned long number) {
    auto has_come = [&] { return sent.load() >= number; };
    poll_briefly(has_come);
    while (!has_come()) {
      char ignored;
      sleeping.store(true);
      if (!has_come()) or_exit(read(wake[0], &ignored, 1) == 1);
      sleeping.store(false);
    }
  }
};

struct Lanes {
  Lane in, out;
};

void take_the_last_core() {
#ifdef __linux__
  cpu_set_t allowed, one;
  if (sched_getaffinity(0, sizeof allowed, &allowed)) return;
  int core = CPU_SETSIZE - 1;
  while (!CPU_ISSET(core, &allowed)) --core;
  CPU_ZERO(&one);
  CPU_SET(core, &one);
  sched_setaffinity(0, sizeof one, &one);
#endif
}

[[noreturn]] void back(Lanes& lanes) {
  close(lanes.in.wake[1]);  // so that its sleep ends when the front does
  take_the_last_core();
  for (unsigned long number = 1;; ++number) {
    lanes.in.receive(number);
    lanes.out.send();
  }
}

[[noreturn]] void front(Lanes& lanes, int listener) {
  close(lanes.out.wake[1]);
  const int client = accept(listener, nullptr, nullptr), yes = 1;
  setsockopt(client, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
  pollfd readable{client, POLLIN, 0};
  for (unsigned long number = 1;; ++number) {
    char frame[64];
    poll_briefly([&] { return poll(&readable, 1, 0) != 0; });
    or_exit(recv(client, frame, sizeof frame, MSG_WAITALL) == sizeof frame);
    lanes.in.send();
    lanes.out.receive(number);
    or_exit(send(client, frame, sizeof frame, 0) == sizeof frame);
  }
}

}  // namespace

int main(int count, char** arguments) {
  void* shared = mmap(nullptr, sizeof(Lanes), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANON, -1, 0);
  if (count != 2 || shared == MAP_FAILED) return 2;
  Lanes& lanes = *new (shared) Lanes;
  const pid_t child = fork();
  if (child < 0) return 1;
  child ? front(lanes, std::atoi(arguments[1])) : back(lanes);
}
