#include "input_file.h"

#include <fcntl.h>
#include <unistd.h>

#include "batch.h"
#include "descriptors.h"
#include "layout.h"
#include "ring.h"
#include "system.h"

enum {
  HARMLESS_FLAGS = O_CLOEXEC | O_NOCTTY | O_NONBLOCK | 0100000 /* the kernel's O_LARGEFILE */
};

static struct stat first_status;
// The target opened or mapped the file before its deferred start.
static bool is_always_real;

static bool is_real;
static int pretended = -1;
static long open_flags;
static size_t position;

static bool is_input(const struct stat *status) {
  return S_ISREG(status->st_mode) && status->st_ino == first_status.st_ino &&
         status->st_dev == first_status.st_dev;
}

bool input_file_save(void) {
  is_always_real = layout.maps_input_file;
  switch (ring->order.channel) {
    case CHANNEL_FILE:
      return SYS(stat, ring->input_path, &first_status) == 0 && S_ISREG(first_status.st_mode);
    case CHANNEL_STDIN:
      return SYS(fstat, STDIN_FILENO, &first_status) == 0 &&
             first_status.st_ino == ring->order.input_inode;
    default:
      return true;
  }
}

void input_file_note_inherited(int fd) {
  struct stat status = {0};
  if (fd == STDIN_FILENO && ring->order.channel == CHANNEL_STDIN) return;
  if (SYS(fstat, fd, &status) == 0 && is_input(&status)) is_always_real = true;
}

void input_file_begin_run(void) {
  is_real = ring->order.channel == CHANNEL_MEMORY;
  pretended = ring->order.channel == CHANNEL_STDIN ? STDIN_FILENO : -1;
  position = 0;
  if (is_always_real) input_file_make_real();
}

int input_file_pretended_descriptor(void) { return pretended; }

int input_file_open(const char *path, long flags) {
  if (is_real || pretended >= 0 || ((int)flags & ~HARMLESS_FLAGS) != O_RDONLY) return -1;
  if (!same_text(path, ring->input_path)) return -1;
  pretended = descriptors_lowest_free();
  descriptors_opened(pretended);
  open_flags = flags;
  position = 0;
  return pretended;
}

long input_file_read_at(void *buffer, size_t length, size_t offset) {
  struct input input = batch_input();
  if (offset >= input.length) return 0;
  length = lesser(length, input.length - offset);
  copy_bytes(buffer, input.bytes + offset, length);
  return (long)length;
}

long input_file_read(void *buffer, size_t length) {
  long got = input_file_read_at(buffer, length, position);
  position += (size_t)got;
  return got;
}

long input_file_seek(long offset, int whence) {
  if (whence != SEEK_SET && whence != SEEK_CUR && whence != SEEK_END) return -1;
  size_t base = whence == SEEK_SET ? 0 : whence == SEEK_CUR ? position : batch_input().length;
  // How far a file may reach depends on its file system.
  if (base + (size_t)offset > INT32_MAX) return -1;
  position = base + (size_t)offset;
  return (long)position;
}

void input_file_stat(struct stat *status) {
  copy_bytes(status, &first_status, sizeof *status);
  status->st_size = batch_input().length;
  status->st_blocks = (blkcnt_t)(page_up((uintptr_t)status->st_size) / 512);
}

bool input_file_close(void) {
  if (ring->order.channel != CHANNEL_FILE) return false;
  descriptors_closed(pretended);
  pretended = -1;
  return true;
}

static bool open_for_real(int fd) {
  long opened = SYS(open, ring->input_path, open_flags);
  if (failed(opened) || opened == fd) return opened == fd;
  long moved = SYS(dup3, opened, fd, open_flags & O_CLOEXEC);
  SYS(close, opened);
  return !failed(moved);
}

void input_file_make_real(void) {
  if (is_real) return;
  int fd = pretended;
  is_real = true;
  pretended = -1;
  bool is_named = ring->order.channel == CHANNEL_FILE;
  bool made = batch_write_file() && (fd < 0 || !is_named || open_for_real(fd));
  if (made && (fd < 0 || !failed(SYS(lseek, fd, position, SEEK_SET)))) return;
  ring->report.undelivered = RING_MAGIC;
  SYS(exit_group, 0);
}
