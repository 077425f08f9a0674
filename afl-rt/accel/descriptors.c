#include "descriptors.h"

#include <dirent.h>
#include <fcntl.h>

#include "input_file.h"
#include "ring.h"
#include "system.h"

// Copies of what the run closes are kept from HIDDEN_FROM up, out of the way of its own.
enum { TRACKED = 1024, WORDS = TRACKED / 64, HIDDEN_FROM = 160, DIRECTORY = AT_FDCWD };

struct set {
  uint64_t words[WORDS];
};

static struct set inherited, in_use;
static struct { int fd, copy, flags; } backups[16];
static size_t backup_count;
static bool pipe_is_closed[2];

static bool is_tracked(long fd) { return fd >= 0 && fd < TRACKED; }
static uint64_t bit(long fd) { return 1ULL << (fd % 64); }
static bool has(const struct set *set, long fd) {
  return is_tracked(fd) && (set->words[fd / 64] & bit(fd));
}

static bool note_inherited(const char *name, long listing) {
  if (*name == '.') return true;
  long fd = (long)parse_number(&name, 10);
  if (fd == listing || fd == CONTROL_FD || fd == STATUS_FD) return true;
  if (!is_tracked(fd)) return false;
  inherited.words[fd / 64] |= bit(fd);
  input_file_note_inherited((int)fd);
  return true;
}

bool descriptors_save(void) {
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
  in_use = inherited;
  return saved;
}

void descriptors_take_over(void) {
  SYS(close, CONTROL_FD);
  SYS(close, STATUS_FD);
}

bool descriptors_close_pipe(int fd) {
  if ((fd != CONTROL_FD && fd != STATUS_FD) || pipe_is_closed[fd - CONTROL_FD]) return false;
  pipe_is_closed[fd - CONTROL_FD] = true;
  return true;
}

int descriptors_lowest_free(void) {
  return ~in_use.words[0] ? __builtin_ctzll(~in_use.words[0]) : -1;
}

bool descriptors_opened(long fd) {
  // Past the hidden copies, the run's numbers would no longer be those of a fork.
  if (!is_tracked(fd) || (backup_count && fd >= HIDDEN_FROM - 1)) return false;
  in_use.words[fd / 64] |= bit(fd);
  return true;
}

void descriptors_closed(int fd) {
  if (is_tracked(fd)) in_use.words[fd / 64] &= ~bit(fd);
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
  return !has(&inherited, fd) || has_backup(fd) || add_backup(fd, fd);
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
  descriptors_closed(input_file_pretended_descriptor());
  for (long word = 0; word < WORDS; word++)
    for (uint64_t new = in_use.words[word] & ~inherited.words[word]; new; new &= new - 1)
      SYS(close, word * 64 + __builtin_ctzll(new));
  in_use = inherited;
  pipe_is_closed[0] = pipe_is_closed[1] = false;
  for (size_t n = 0; n < backup_count; n++) {
    long result = backups[n].fd == DIRECTORY
                      ? SYS(fchdir, backups[n].copy)
                      : SYS(dup3, backups[n].copy, backups[n].fd, backups[n].flags);
    if (failed(result)) return false;
  }
  descriptors_hand_back();
  return true;
}

void descriptors_hand_back(void) {
  for (; backup_count; backup_count--) SYS(close, backups[backup_count - 1].copy);
}
