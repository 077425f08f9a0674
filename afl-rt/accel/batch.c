#include "batch.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "compares.h"
#include "novelty.h"
#include "ring.h"
#include "system.h"

// The ring's copy is only for rfuzz to read, since the target can overwrite it.
static uint32_t cursor;
static uint64_t started_at;
// A persistent target may close or replace descriptor 0.
static long stdin_reader = -1, stdin_writer = -1;

static uint64_t nanoseconds(void) {
  struct timespec now = {0};
  SYS(clock_gettime, CLOCK_MONOTONIC, &now);
  return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

void batch_prepare(void) {
  struct stat status = {0};
  if (ring->order.channel != CHANNEL_STDIN || failed(SYS(fstat, STDIN_FILENO, &status)) ||
      status.st_ino != ring->order.input_inode)
    return;
  long writer = SYS(open, ring->input_path, O_WRONLY | O_CLOEXEC);
  stdin_writer = SYS(fcntl, writer, F_DUPFD_CLOEXEC, STATUS_FD + 1);
  stdin_reader = SYS(fcntl, STDIN_FILENO, F_DUPFD_CLOEXEC, STATUS_FD + 1);
  SYS(close, writer);
}

static inline void publish_cursor(void) {
  ring->report.cursor = cursor | (uint64_t)(cursor + RING_MAGIC) << 32;
}

void batch_begin(void) {
  cursor = 0;
  compares_enable(ring->order.wants & WANT_COMPARES);
  started_at = ring->order.wants & WANT_TIME ? nanoseconds() : 0;
}

void batch_end(void) {
  if (started_at) ring->report.nanoseconds = nanoseconds() - started_at;
  started_at = 0;
}

struct input batch_input(void) {
  uint32_t start = ring->bounds[cursor];
  return (struct input){ring->inputs + start, ring->bounds[cursor + 1] - start};
}

static inline bool finish_input(void) {
  const struct order *order = &ring->order;
  if (UNLIKELY(cursor + 1 >= __atomic_load_n(&order->count, __ATOMIC_RELAXED))) return false;
  if (UNLIKELY(order->wants & WANT_TRACES))
    copy_bytes(ring->results.traces + (size_t)cursor * order->map_length, coverage_map,
               order->map_length);
  return clear_unless_new(coverage_map, ring->virgin, order->map_length);
}

bool batch_advance(void) {
  if (!finish_input()) return false;
  cursor++;
  publish_cursor();
  return true;
}

void batch_write_memory(void) {
  struct input input = batch_input();
  MOVE_BYTES(test_case, &input.length, 0, sizeof input.length);
  copy_bytes(test_case + sizeof input.length, input.bytes, input.length);
}

static bool write_to(long fd) {
  struct input input = batch_input();
  return SYS(pwrite64, fd, input.bytes, input.length, 0) == input.length &&
         SYS(ftruncate, fd, input.length) == 0;
}

// Opened anew each time, because the target may have removed or replaced the file.
bool batch_write_file(void) {
  if (cursor == 0) return true;
  int flags = ring->order.channel == CHANNEL_FILE ? O_CREAT | O_NOFOLLOW | O_NONBLOCK : 0;
  long fd = SYS(open, ring->input_path, O_WRONLY | O_CLOEXEC | flags, 0600);
  if (failed(fd)) return false;
  bool written = write_to(fd);
  SYS(close, fd);
  return written;
}

__attribute__((noinline)) static bool write_for_reading(void) {
  if (ring->order.channel == CHANNEL_FILE) return batch_write_file();
  return write_to(stdin_writer) && SYS(lseek, stdin_reader, 0, SEEK_SET) == 0;
}

bool batch_feed_next(void) {
  if (!batch_advance()) return false;
  if (LIKELY(ring->order.channel == CHANNEL_MEMORY)) {
    batch_write_memory();
    return true;
  }
  if (write_for_reading()) return true;
  ring->report.undelivered = RING_MAGIC;
  return false;
}
