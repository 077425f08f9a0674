#include "batch.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "compares.h"
#include "depth.h"
#include "maxima.h"
#include "novelty.h"
#include "ring.h"
#include "system.h"
#include "trace.h"

// The ring's copy is only for rfuzz to read, since the target can overwrite it.
static uint32_t cursor;
static size_t recorded_bytes;
static uint64_t started_at;
// A persistent target may close or replace descriptor 0.
static long stdin_reader = -1, stdin_writer = -1;

void batch_prepare(void) {
  struct stat status = {0};
  if (ring->order.channel != CHANNEL_STDIN || failed(SYS(fstat, STDIN_FILENO, &status)) ||
      status.st_ino != ring->order.input_inode)
    return;
  long writer = SYS(openat, AT_FDCWD, ring->input_path, O_WRONLY | O_CLOEXEC);
  stdin_writer = SYS(fcntl, writer, F_DUPFD_CLOEXEC, STATUS_FD + 1);
  stdin_reader = SYS(fcntl, STDIN_FILENO, F_DUPFD_CLOEXEC, STATUS_FD + 1);
  SYS(close, writer);
}

static inline void publish_cursor(void) {
  ring->report.cursor = cursor | (uint64_t)(cursor + RING_MAGIC) << 32;
}

void batch_begin(void) {
  cursor = 0;
  recorded_bytes = 0;
  compares_enable(ring->order.wants & WANT_COMPARES);
  if (ring->order.wants & WANT_DEPTH) depth_reset();
  started_at = ring->order.wants & WANT_TIME ? nanoseconds() : 0;
}

void batch_end(void) {
  if (started_at) ring->report.nanoseconds = nanoseconds() - started_at;
  started_at = 0;
  if (ring->order.wants & WANT_DEPTH) ring->report.stack_bytes = depth_measure();
}

struct input batch_input(void) {
  uint32_t start = ring->bounds[cursor];
  return (struct input){ring->inputs + start, ring->bounds[cursor + 1] - start};
}

bool batch_is_at_last(void) { return cursor + 1 == ring->order.count; }

static bool record_result(int status) {
  size_t room = RING_RESULT_BYTES - recorded_bytes;
  if (room < sizeof(struct record)) return false;
  struct record *record = (struct record *)(ring->results + recorded_bytes);
  size_t capacity = (room - sizeof *record) / sizeof(struct line);
  size_t count = trace_gather(record->lines, capacity);
  if (count > capacity) return false;
  record->status = (uint32_t)status;
  record->line_count = (uint32_t)count;
  recorded_bytes += sizeof *record + count * sizeof(struct line);
  ring->report.result_bytes = (uint32_t)recorded_bytes;
  return true;
}

static inline bool finish_input(int status) {
  const struct order *order = &ring->order;
  if (UNLIKELY(cursor + 1 >= __atomic_load_n(&order->count, __ATOMIC_RELAXED))) return false;
  if (UNLIKELY(order->region_count)) {
    if (!(order->wants & WANT_ALL) && maxima_are_raised()) return false;
    maxima_clear();
  }
  if (UNLIKELY(order->wants & WANT_TRACES) && !record_result(status)) return false;
  if (LIKELY(!(order->wants & WANT_ALL)))
    return clear_unless_new(coverage_map, ring->virgin, order->map_length);
  zero_bytes(coverage_map, order->map_length);
  return true;
}

bool batch_advance(int status) {
  if (!finish_input(status)) return false;
  cursor++;
  publish_cursor();
  return true;
}

void batch_write_memory(void) {
  struct input input = batch_input();
  MOVE_BYTES(test_case, &input.length, 0, sizeof input.length);
  copy_bytes(test_case + sizeof input.length, input.bytes, input.length);
}

// The write is made under the target's limits, and one past them would raise SIGXFSZ.
static bool write_to(long fd) {
  struct input input = batch_input();
  struct rlimit limit = {0};
  if (failed(SYS(getrlimit, RLIMIT_FSIZE, &limit)) || input.length > limit.rlim_cur) return false;
  return SYS(pwrite64, fd, input.bytes, input.length, 0) == input.length &&
         SYS(ftruncate, fd, input.length) == 0;
}

// Opened anew each time, because the target may have removed or replaced the file.
bool batch_write_file(void) {
  if (cursor == 0) return true;
  int flags = ring->order.channel == CHANNEL_FILE ? O_CREAT | O_NOFOLLOW | O_NONBLOCK : 0;
  long fd = SYS(openat, AT_FDCWD, ring->input_path, O_WRONLY | O_CLOEXEC | flags, 0600);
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
  if (!batch_advance(0)) return false;
  if (LIKELY(ring->order.channel == CHANNEL_MEMORY)) {
    batch_write_memory();
    return true;
  }
  // Set first, since the target's sandbox may kill the process for these calls.
  ring->report.unrun = RING_MAGIC;
  ring->report.ended_by = RING_MAGIC + ENDED_BY_INPUT;
  if (!write_for_reading()) return false;
  ring->report.unrun = ring->report.ended_by = 0;
  return true;
}
