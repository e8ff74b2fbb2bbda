/* Buys 100 of the first symbol at 15025 ticks, by the binary protocol of docs/protocol.md.
 *
 *     cc examples/order.c -o order && ./order 9000
 *
 * It assumes a little-endian machine. */

#include <arpa/inet.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

struct login { char magic[4]; uint16_t version, flags; uint64_t session, epoch; int64_t next_report;
               char account[32], token[64]; };
struct command { uint8_t kind, side, tif, flags, stp, phase; uint16_t symbol; uint32_t quantity, display;
                 uint64_t client_order_id; int64_t price, stop_price; uint64_t request; char stamped[16]; };
struct report { uint8_t kind, side, reason, flags; uint16_t account, symbol; uint32_t quantity, remaining;
                uint64_t client_order_id; int64_t price, filled; uint64_t request; int64_t time_ns, venue_id; };
struct notice { uint8_t kind, reason; uint16_t shard; uint32_t length; };
union frame { struct report report; struct notice notice; char bytes[64]; };

enum { NEW = 1, BUY = 0, NEW_REPORTS_ONLY = 2, LAST = 32, WELCOME = 128, ERROR = 129 };

static union frame next_frame(int venue) {
    union frame frame;
    if (recv(venue, &frame, sizeof frame, MSG_WAITALL) != sizeof frame) exit(1);
    return frame;
}

int main(int argc, char **argv) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(argc > 1 ? atoi(argv[1]) : 9000),
                                  .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int venue = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(venue, (struct sockaddr *)&address, sizeof address)) return perror("connect"), 1;

    struct login login = {.magic = {'X', 'C', 'H', 'G'}, .version = 1, .flags = NEW_REPORTS_ONLY, .account = "c"};
    struct command order = {.kind = NEW, .side = BUY, .quantity = 100, .price = 15025, .client_order_id = 1};
    send(venue, &login, sizeof login, 0);
    send(venue, &order, sizeof order, 0);

    for (;;) {
        union frame frame = next_frame(venue);
        if (frame.notice.kind >= WELCOME) {
            for (uint32_t read = 0; read < frame.notice.length; read += 64) {
                union frame payload = next_frame(venue);
                if (frame.notice.kind == ERROR) fprintf(stderr, "%.64s", payload.bytes);
            }
            continue;
        }
        printf("report %d: quantity %u, remaining %u\n", frame.report.kind, frame.report.quantity,
               frame.report.remaining);
        if (frame.report.flags & LAST) return 0;
    }
}
