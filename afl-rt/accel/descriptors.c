#include "descriptors.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "input_file.h"
#include "ring.h"
#include "system.h"

// Copies of what the run closes are kept from HIDDEN_FROM up, out of the way of its own.
enum { TRACKED = 1024, WORDS = TRACKED / 64, HIDDEN_FROM = 160, DIRECTORY = AT_FDCWD };

struct set {
  uint64_t words[WORDS];
};

static struct table {
  struct set open, inherited;
  // Of the first 64.
  uint64_t nulls, preludes, unrelated;
  bool pipe_is_closed[2];
} first, now;

static struct stat null_status;
static bool is_saved;
static long prelude_offsets[PRELUDE_DESCRIPTORS];
static uint64_t moved;
static struct { int fd, copy, flags; } backups[16];
static size_t backup_count;
static int expected;

static bool is_tracked(long fd) { return fd >= 0 && fd < TRACKED; }
static uint64_t bit(long fd) { return 1ULL << (fd % 64); }
static uint64_t low_bit(long fd) { return fd >= 0 && fd < 64 ? bit(fd) : 0; }
static bool has(const struct set *set, long fd) {
  return is_tracked(fd) && (set->words[fd / 64] & bit(fd));
}

static bool note_inherited(const char *name, long listing) {
  if (*name == '.') return true;
  long fd = (long)parse_number(&name, 10);
  if (fd == listing || fd == CONTROL_FD || fd == STATUS_FD) return true;
  struct stat status = {0};
  if (!is_tracked(fd) || failed(SYS(fstat, fd, &status))) return false;
  now.inherited.words[fd / 64] |= bit(fd);
  input_file_note_inherited((int)fd, &status);
  bool is_null =
      S_ISCHR(status.st_mode) && major(status.st_rdev) == 1 && minor(status.st_rdev) == 3;
  if (is_null && (SYS(fcntl, fd, F_GETFL) & O_ACCMODE) == O_RDWR) {
    now.nulls |= low_bit(fd);
    copy_bytes(&null_status, &status, sizeof status);
  }
  return true;
}

bool descriptors_start(void) {
  __attribute__((aligned(8))) char entries[2048] = {0};
  long listing = SYS(open, "/proc/self/fd", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  bool saved = !failed(listing);
  for (long got = 0; saved && (got = SYS(getdents64, listing, entries, sizeof entries)) != 0;) {
    saved = !failed(got);
    for (long at = 0; saved && at < got;) {
      const struct dirent64 *entry = (const struct dirent64 *)(entries + at);
      saved = note_inherited(entry->d_name, listing);
      at += entry->d_reclen;
    }
  }
  SYS(close, listing);
  now.open = now.inherited;
  return saved;
}

void descriptors_take_over(void) {
  SYS(close, CONTROL_FD);
  SYS(close, STATUS_FD);
}

void descriptors_save(void) {
  now.unrelated = now.preludes = now.open.words[0] & ~now.inherited.words[0];
  for (uint64_t left = now.preludes; left; left &= left - 1)
    prelude_offsets[__builtin_ctzll(left)] = SYS(lseek, __builtin_ctzll(left), 0, SEEK_CUR);
  copy_bytes(&first, &now, sizeof now);
  is_saved = true;
}

bool descriptors_close_pipe(int fd) {
  if ((fd != CONTROL_FD && fd != STATUS_FD) || now.pipe_is_closed[fd - CONTROL_FD]) return false;
  now.pipe_is_closed[fd - CONTROL_FD] = true;
  return true;
}

int descriptors_lowest_free(void) {
  return ~now.open.words[0] ? __builtin_ctzll(~now.open.words[0]) : -1;
}

bool descriptors_have_room(void) {
  // Past the hidden copies, the run's numbers would no longer be those of a fork.
  size_t words = !is_saved ? PRELUDE_DESCRIPTORS / 64 : backup_count ? HIDDEN_FROM / 64 : WORDS;
  for (size_t word = 0; word < words; word++) {
    uint64_t free = ~now.open.words[word];
    if (free & (free - 1)) return true;
  }
  return false;
}

bool descriptors_can_track(int fd) { return fd >= 0 && fd < TRACKED - 64; }

void descriptors_closed(int fd) {
  if (!is_tracked(fd)) return;
  now.open.words[fd / 64] &= ~bit(fd);
  now.inherited.words[fd / 64] &= ~bit(fd);
  now.nulls &= ~low_bit(fd);
  now.preludes &= ~low_bit(fd);
  now.unrelated &= ~low_bit(fd);
}

void descriptors_expect(bool begins) { expected += begins ? 1 : -1; }

void descriptors_opened(long fd) {
  descriptors_closed((int)fd);
  if (is_tracked(fd)) now.open.words[fd / 64] |= bit(fd);
}

long descriptors_opened_unrelated(long fd, int flags) {
  long due = descriptors_lowest_free();
  if (fd != due) {
    long moved_to = SYS(dup3, fd, due, flags & O_CLOEXEC);
    SYS(close, fd);
    if (failed(moved_to)) return moved_to;
  }
  descriptors_opened(due);
  now.unrelated |= low_bit(due);
  return due;
}

bool descriptors_is_unrelated(int fd) { return (now.unrelated | now.nulls) & low_bit(fd); }
bool descriptors_is_inherited(int fd) { return has(&now.inherited, fd); }
bool descriptors_is_own(int fd) { return has(&now.open, fd) && !descriptors_is_inherited(fd); }
bool descriptors_is_preludes(int fd) { return now.preludes & low_bit(fd); }
bool descriptors_is_null(int fd) { return now.nulls & low_bit(fd); }
const struct stat *descriptors_null_status(void) { return &null_status; }

bool descriptors_note_use(int fd) {
  moved |= now.preludes & low_bit(fd);
  bool is_input = fd == STDIN_FILENO && ring->order.channel == CHANNEL_STDIN;
  return descriptors_is_inherited(fd) && !descriptors_is_null(fd) && !is_input;
}

static bool has_backup(int fd) {
  for (size_t n = 0; n < backup_count; n++)
    if (backups[n].fd == fd) return true;
  return false;
}

static bool add_backup(int fd, long source) {
  if (backup_count == COUNT_OF(backups)) return false;
  long copy = SYS(fcntl, source, F_DUPFD_CLOEXEC, HIDDEN_FROM);
  if (failed(copy)) return false;
  backups[backup_count].fd = fd;
  backups[backup_count].copy = (int)copy;
  backups[backup_count++].flags = SYS(fcntl, source, F_GETFD) & FD_CLOEXEC ? O_CLOEXEC : 0;
  return true;
}

bool descriptors_preserve(int fd) {
  return !has(&first.open, fd) || has_backup(fd) || add_backup(fd, fd);
}

bool descriptors_preserve_directory(void) {
  if (has_backup(DIRECTORY)) return true;
  long directory = SYS(open, ".", O_PATH | O_CLOEXEC);
  bool preserved = !failed(directory) && add_backup(DIRECTORY, directory);
  SYS(close, directory);
  return preserved;
}

bool descriptors_is_hidden(int fd) {
  for (size_t n = 0; n < backup_count; n++)
    if (backups[n].copy == fd) return true;
  return false;
}

bool descriptors_any_hidden(void) { return backup_count; }

bool descriptors_restore(void) {
  if (expected) return false;
  for (long word = 0; word < WORDS; word++)
    for (uint64_t new = now.open.words[word] & ~first.open.words[word]; new; new &= new - 1)
      SYS(close, word * 64 + __builtin_ctzll(new));
  now = first;
  for (size_t n = 0; n < backup_count; n++) {
    long result = backups[n].fd == DIRECTORY
                      ? SYS(fchdir, backups[n].copy)
                      : SYS(dup3, backups[n].copy, backups[n].fd, backups[n].flags);
    if (failed(result)) return false;
  }
  descriptors_hand_back();
  for (; moved; moved &= moved - 1)
    SYS(lseek, __builtin_ctzll(moved), prelude_offsets[__builtin_ctzll(moved)], SEEK_SET);
  return true;
}

void descriptors_hand_back(void) {
  for (; backup_count; backup_count--) SYS(close, backups[backup_count - 1].copy);
}
