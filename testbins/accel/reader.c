// Reads its input in two of the ways that programs do, and aborts if they disagree.
//
//   reader FILE     or     reader < FILE
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define CHECK(condition) \
  if (!(condition)) abort()

static char first[1 << 20], second[1 << 20];

static ssize_t read_again(int fd, const char *path, size_t length, unsigned way) {
  switch (way % 8) {
    case 0:
      return pread(fd, second, sizeof second, 0);
    case 1:
      CHECK(lseek(fd, -(off_t)length, SEEK_END) == 0);
      return readv(fd, &(struct iovec){second, sizeof second}, 1);
    case 2:
      fd = dup(fd);
      CHECK(lseek(fd, 0, SEEK_CUR) == (off_t)length && lseek(fd, 0, SEEK_SET) == 0);
      return read(fd, second, sizeof second);
    case 3:
      if (length) memcpy(second, mmap(NULL, length, PROT_READ, MAP_PRIVATE, fd, 0), length);
      return (ssize_t)length;
    case 4:
      close(STDOUT_FILENO);
      return (ssize_t)fread(second, 1, sizeof second, fopen(path, "rb"));
    case 5: {
      struct stat status;
      CHECK(stat(path, &status) == 0 && status.st_size == (off_t)length);
      return pread(fd, second, sizeof second, 0);
    }
    case 6:
      CHECK(open("/dev/null", O_RDONLY) != fd && lseek(fd, -1, SEEK_SET) < 0);
      return pread(fd, second, sizeof second, 0);
    default:
      rewind(stdin);
      CHECK(lseek(fd, 0, SEEK_SET) == 0);
      return (ssize_t)fread(second, 1, sizeof second, fdopen(fd, "rb"));
  }
}

int main(int argc, char **argv) {
  const char *path = argc > 1 ? argv[1] : "/dev/stdin";
  int fd = argc > 1 ? open(path, O_RDONLY) : STDIN_FILENO;
  struct stat status;
  CHECK(fstat(fd, &status) == 0 && S_ISREG(status.st_mode));
  ssize_t length = read(fd, first, 2);
  length += read(fd, first + length, sizeof first - 2);
  CHECK(length == status.st_size && read(fd, second, 1) == 0);
  CHECK(read_again(fd, path, (size_t)length, (unsigned char)first[0]) == length);
  CHECK(memcmp(first, second, (size_t)length) == 0);
  return 0;
}
