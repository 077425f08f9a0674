#include "looks.h"

#include <sys/stat.h>

#include "system.h"

static struct look {
  const char *path, *name;
  uint32_t step;
  uint64_t version;
} looks[1024];
static size_t count;
static uint32_t first_listing = NO_STEP;

static char texts[64 << 10];
static size_t text_length;

// Two paths to one file nearly always end alike.
static const char *last_part(const char *path) {
  const char *name = path;
  for (; *path; path++)
    if (*path == '/' && path[1]) name = path + 1;
  return name;
}

bool looks_note(const char *path, uint32_t step) {
  size_t length = 1;
  while (path[length - 1]) length++;
  if (count == COUNT_OF(looks) || text_length + length > sizeof texts) return false;
  char *copy = texts + text_length;
  copy_bytes(copy, path, length);
  text_length += length;
  looks[count++] = (struct look){.path = copy, .name = last_part(copy), .step = step};
  return true;
}

void looks_note_listing(uint32_t step) { first_listing = (uint32_t)lesser(first_listing, step); }

static uint64_t version_of(const char *path) {
  struct stat status = {0};
  // The kernel's own files get new numbers and times whenever it has forgotten them.
  if (after_prefix(path, "/proc/") || after_prefix(path, "/sys/") ||
      failed(SYS(stat, path, &status)))
    return 0;
  if (!S_ISREG(status.st_mode)) return status.st_ino;
  return in_nanoseconds(status.st_ctim) + (status.st_ino << 32) + (uint64_t)status.st_size;
}

void looks_save(void) {
  for (struct look *look = looks; look < looks + count; look++)
    look->version = version_of(look->path);
}

uint32_t looks_at_name(const char *path) {
  const char *name = last_part(path);
  for (const struct look *look = looks; look < looks + count && look->step < first_listing; look++)
    if (same_text(look->name, name)) return look->step;
  return first_listing;
}

uint32_t looks_at_changed_file(void) {
  for (const struct look *look = looks; look < looks + count; look++)
    if (version_of(look->path) != look->version) return look->step;
  return NO_STEP;
}
