/*
 * wire NAMESPACE NAMESPACE
 *
 * Carries IP packets between two network namespaces, each of which gets a device "wire0". TCP feels its delay, loss
 * and bottleneck as it would a real path's. Each line of standard input sets them anew, and is answered with a line:
 *
 *   ROUND_TRIP_MS LOSS_PERCENT MBIT QUEUE_MS
 *
 * It ends with its input. Kernels that have netem could do without it, but many virtual machines' do not.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/select.h>
#include <time.h>
#include <unistd.h>

enum { MTU = 1500, IN_FLIGHT = 1 << 16, READS_A_TURN = 200 };

struct packet {
  int64_t arrives_at;
  ssize_t size;
  unsigned char data[MTU];
};

/* One direction. Times are in nanoseconds. */
struct lane {
  int in, out;
  struct packet *packets;
  size_t oldest, count;
  int64_t link_free_at;
};

static struct {
  double round_trip_ms, loss_percent, mbit, queue_ms;
} shape = {0, 100, 1, 0};

static int64_t clock_ns(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * INT64_C(1000000000) + time.tv_nsec;
}

static int open_device(const char *namespace) {
  char *path;
  if (asprintf(&path, "/run/netns/%s", namespace) < 0 || setns(open(path, O_RDONLY), CLONE_NEWNET) < 0)
    err(1, "cannot enter %s", namespace);
  struct ifreq device = {0};
  strcpy(device.ifr_name, "wire0");
  device.ifr_flags = IFF_TUN | IFF_NO_PI;
  int descriptor = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
  if (descriptor < 0 || ioctl(descriptor, TUNSETIFF, &device) < 0) err(1, "cannot make a device in %s", namespace);
  return descriptor;
}

static void take_in(struct lane *lane, int64_t now) {
  if (lane->link_free_at < now) lane->link_free_at = now;
  for (int reads = 0; reads < READS_A_TURN && lane->count < IN_FLIGHT; reads++) {
    struct packet *packet = lane->packets + (lane->oldest + lane->count) % IN_FLIGHT;
    packet->size = read(lane->in, packet->data, MTU);
    if (packet->size < 1) return;
    int is_lost = random() < RAND_MAX * (shape.loss_percent / 100);
    int is_queue_full = lane->link_free_at - now > shape.queue_ms * 1e6;
    if (is_lost || is_queue_full) continue;
    lane->link_free_at += packet->size * 8000 / shape.mbit;
    packet->arrives_at = lane->link_free_at + (int64_t)(shape.round_trip_ms * 5e5);
    lane->count++;
  }
}

static void hand_out(struct lane *lane, int64_t now) {
  while (lane->count > 0 && lane->packets[lane->oldest].arrives_at <= now) {
    struct packet *packet = lane->packets + lane->oldest;
    /* A device that is still down refuses it, which is one more lost packet. */
    (void)!write(lane->out, packet->data, packet->size);
    lane->oldest = (lane->oldest + 1) % IN_FLIGHT;
    lane->count--;
  }
}

static void read_shape(void) {
  char line[200];
  if (!fgets(line, sizeof line, stdin)) exit(0);
  if (sscanf(line, "%lf %lf %lf %lf", &shape.round_trip_ms, &shape.loss_percent, &shape.mbit, &shape.queue_ms) != 4)
    errx(2, "expected ROUND_TRIP_MS LOSS_PERCENT MBIT QUEUE_MS");
  dprintf(STDOUT_FILENO, "set\n");
}

int main(int argc, char **argv) {
  if (argc != 3) errx(2, "usage: wire NAMESPACE NAMESPACE");
  int near = open_device(argv[1]), far = open_device(argv[2]);
  struct lane lanes[] = {
      {.in = near, .out = far, .packets = calloc(IN_FLIGHT, sizeof(struct packet))},
      {.in = far, .out = near, .packets = calloc(IN_FLIGHT, sizeof(struct packet))},
  };
  setvbuf(stdin, NULL, _IONBF, 0);
  for (;;) {
    /* While packets are in flight it works in ticks, since waking for each would take a core from what is measured. */
    int is_carrying = lanes[0].count + lanes[1].count > 0;
    struct timeval tick = {.tv_usec = 500};
    fd_set readable;
    FD_ZERO(&readable);
    FD_SET(STDIN_FILENO, &readable);
    if (!is_carrying) {
      FD_SET(near, &readable);
      FD_SET(far, &readable);
    }
    if (select(FD_SETSIZE, &readable, NULL, NULL, is_carrying ? &tick : NULL) > 0 && FD_ISSET(STDIN_FILENO, &readable))
      read_shape();
    for (struct lane *lane = lanes; lane < lanes + 2; lane++) {
      take_in(lane, clock_ns());
      hand_out(lane, clock_ns());
    }
  }
}
