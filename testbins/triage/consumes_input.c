// Takes only a file called *.lst, which it deletes. It also leaves a file that stops a second run.
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "planted.h"

int main(int argc, char **argv) {
  const char *path = argv[argc - 1] + strspn(argv[argc - 1], "-in=");
  const char *ending = strrchr(path, '.');
  FILE *file = ending && strcmp(ending, ".lst") == 0 ? fopen(path, "rb") : NULL;
  if (!file) return 1;
  uint8_t data[16];
  size_t size = fread(data, 1, sizeof data, file);
  (void)remove(path);
  if (!reaches_fault(data, size)) return 0;
  char lock[4096];
  (void)snprintf(lock, sizeof lock, "%s.lock", path);
  if (open(lock, O_CREAT | O_EXCL, 0600) >= 0) abort();  // fault: consumed
  return 1;
}
