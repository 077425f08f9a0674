#include "input_file.h"

#include <fcntl.h>
#include <unistd.h>

#include "batch.h"
#include "clocks.h"
#include "descriptors.h"
#include "layout.h"
#include "rewind.h"
#include "ring.h"
#include "system.h"

static struct stat known_status;
static bool is_always_real, may_be_replaced;

static bool is_real = true, has_shown_status;
static struct timespec shown_time, written_time;
static struct opening openings[4];
static size_t opening_count;

static bool is_named(void) { return ring->order.channel == CHANNEL_FILE; }

static bool read_status(struct stat *status) {
  long result =
      is_named() ? SYS(lstat, ring->input_path, status) : SYS(fstat, STDIN_FILENO, status);
  return result == 0 && S_ISREG(status->st_mode);
}

bool input_file_start(void) {
  is_always_real = layout.maps_input_file || layout.shares_memory;
  if (ring->order.channel == CHANNEL_MEMORY) return true;
  return read_status(&known_status) &&
         (is_named() || known_status.st_ino == ring->order.input_inode);
}

bool input_file_is(const struct stat *status) {
  return status->st_ino == known_status.st_ino && status->st_dev == known_status.st_dev;
}

void input_file_note_inherited(int fd, const struct stat *status) {
  if (fd == STDIN_FILENO && ring->order.channel == CHANNEL_STDIN) return;
  is_always_real |= input_file_is(status);
}

bool input_file_is_only_read_by_calls(void) {
  return !is_always_real && ring->order.channel != CHANNEL_MEMORY;
}

static bool is_as_it_was(void) {
  struct stat status = {0};
  return read_status(&status) && input_file_is(&status) && status.st_mode == known_status.st_mode &&
         status.st_nlink == known_status.st_nlink && status.st_uid == known_status.st_uid;
}

void input_file_begin_run(bool is_first_of_batch) {
  if (ring->order.channel == CHANNEL_MEMORY) return;
  is_real = has_shown_status = false;
  shown_time = clocks_file_time();
  if (!is_named()) openings[opening_count++] = (struct opening){.fd = STDIN_FILENO};
  bool is_replaced = is_named() && !is_first_of_batch && may_be_replaced && !is_as_it_was();
  if (is_replaced) SYS(unlink, ring->input_path);
  if (is_replaced || is_always_real) input_file_make_real();
  if (is_named() && (is_replaced || is_first_of_batch) && !read_status(&known_status))
    rewind_abandon(ENDED_BY_INPUT);
}

void input_file_end_run(bool had_effects) {
  may_be_replaced = had_effects;
  for (; opening_count; opening_count--)
    if (is_named()) descriptors_closed(openings[opening_count - 1].fd);
}

bool input_file_is_real(void) { return is_real; }

struct opening *input_file_opening(int fd) {
  for (size_t n = 0; n < opening_count; n++)
    if (openings[n].fd == fd) return &openings[n];
  return NULL;
}

struct opening *input_file_open(int flags) {
  int fd = descriptors_lowest_free();
  if (fd < 0 || opening_count == COUNT_OF(openings)) return NULL;
  descriptors_opened(fd);
  openings[opening_count] = (struct opening){.fd = fd, .flags = flags};
  return &openings[opening_count++];
}

void input_file_close(struct opening *opening) {
  descriptors_closed(opening->fd);
  *opening = openings[--opening_count];
}

void input_file_stat(struct stat *status) {
  copy_bytes(status, &known_status, sizeof *status);
  status->st_size = batch_input().length;
  status->st_blocks = (blkcnt_t)(page_up((uintptr_t)status->st_size) / 512);
  status->st_atim = status->st_mtim = status->st_ctim = shown_time;
  has_shown_status = true;
}

static bool open_for_real(const struct opening *opening) {
  long opened = SYS(open, ring->input_path, opening->flags);
  if (failed(opened) || opened == opening->fd) return opened == opening->fd;
  long moved = SYS(dup3, opened, opening->fd, opening->flags & O_CLOEXEC);
  SYS(close, opened);
  return !failed(moved);
}

static bool make_opening_real(const struct opening *opening) {
  if (is_named() && !open_for_real(opening)) return false;
  return (is_named() && !opening->position) ||
         !failed(SYS(lseek, opening->fd, opening->position, SEEK_SET));
}

void input_file_make_real(void) {
  if (is_real) return;
  is_real = true;
  bool is_made = batch_write_file();
  struct stat status = {0};
  if (has_shown_status && read_status(&status)) written_time = status.st_ctim;
  for (; opening_count; opening_count--)
    is_made = is_made && make_opening_real(&openings[opening_count - 1]);
  if (!is_made) rewind_abandon(ENDED_BY_INPUT);
}

const struct timespec *input_file_shown_time(ino_t inode, struct timespec changed) {
  bool is_unchanged =
      changed.tv_sec == written_time.tv_sec && changed.tv_nsec == written_time.tv_nsec;
  return has_shown_status && inode == known_status.st_ino && is_unchanged ? &shown_time : NULL;
}

void input_file_hand_back(void) {
  input_file_make_real();
  struct stat status = {0};
  if (!has_shown_status || !read_status(&status) ||
      !input_file_shown_time(status.st_ino, status.st_ctim))
    return;
  const struct timespec times[2] = {shown_time, shown_time};
  SYS(utimensat, AT_FDCWD, ring->input_path, times, 0);
}
