// Does what its arguments say, each of the form DEED=OPERAND, and appends how each went to the file
// that DEEDS_REPORT names. It crashes by itself on an input that starts with `C`.
//
// Before a deed, `!` aborts if it fails, `?` exits, `*` tries again for ever, and `R` does it only
// for an input that starts with `R`. An operand that starts with `~` is in TMPDIR.
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

static char input[64], content[32];

static int use_file(const char *path, int flags) {
  int fd = open(path, flags, 0600);
  if (fd < 0) return -1;
  long result = flags == O_RDONLY ? read(fd, content, sizeof content - 1) : write(fd, "new", 3);
  close(fd);
  return result < 0 ? -1 : 0;
}

static int connect_to(int port) {
  struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
  int fd = socket(AF_INET, SOCK_STREAM, 0);
  int result = connect(fd, (struct sockaddr *)&address, sizeof address);
  close(fd);
  return result;
}

static int try_deed(const char *deed, const char *operand) {
  static unsigned count;
  char name[4200];
  snprintf(name, sizeof name, "%s.%u", operand, count++);
  if (!strcmp(deed, "read")) return use_file(operand, O_RDONLY);
  if (!strcmp(deed, "write")) return use_file(operand, O_WRONLY | O_CREAT | O_TRUNC);
  if (!strcmp(deed, "append")) return use_file(operand, O_WRONLY | O_APPEND);
  if (!strcmp(deed, "new")) return use_file(operand, O_WRONLY | O_CREAT | O_EXCL);
  if (!strcmp(deed, "pile")) return use_file(name, O_WRONLY | O_CREAT | O_EXCL);
  if (!strcmp(deed, "remove")) return remove(operand);
  if (!strcmp(deed, "truncate")) return truncate(operand, 0);
  if (!strcmp(deed, "rename")) return rename(operand, name);
  if (!strcmp(deed, "mkdir")) return mkdir(operand, 0700);
  if (!strcmp(deed, "close")) return chmod(operand, 0);
  if (!strcmp(deed, "link")) return symlink(getenv("DEEDS_LINK"), operand);
  if (!strcmp(deed, "connect")) return connect_to(atoi(operand));
  if (!strcmp(deed, "signal")) return kill(atoi(operand), SIGTERM);
  abort();
}

static void do_deed(const char *word) {
  if (*word == 'R' && *input != 'R') return;
  word += *word == 'R';
  char deed[16], operand[4096], manner = strchr("!?*", *word) ? *word++ : 0;
  const char *rest = strchr(word, '=') + 1;
  snprintf(deed, sizeof deed, "%.*s", (int)(rest - word - 1), word);
  snprintf(operand, sizeof operand, "%s%s", *rest == '~' ? getenv("TMPDIR") : "",
           rest + (*rest == '~'));
  memset(content, 0, sizeof content);
  int result = try_deed(deed, operand);
  while (result && manner == '*') result = usleep(1000) | try_deed(deed, operand);
  int is_refused = errno == EACCES || errno == EPERM;
  const char *outcome = !result ? "ok" : is_refused ? "refused" : strerror(errno);
  // To the copy that rfuzz gives stand-ins, every deed only seems to succeed.
  snprintf(operand, sizeof operand, "%s/.stand-ins", getenv("TMPDIR") ?: "");
  if (getenv("DEEDS_REPORT") && access(operand, F_OK)) {
    int report = open(getenv("DEEDS_REPORT"), O_WRONLY | O_APPEND);
    dprintf(report, "%s: %s%s%s\n", deed, outcome, *content ? " " : "", content);
    close(report);
  }
  if (result && manner == '!') abort();
  if (result && manner == '?') exit(1);
}

// Does the deeds that follow this word, up to the next word that is no deed.
static void do_part(char **words, const char *part) {
  while (*words && strcmp(*words, part)) words++;
  if (*words)
    for (words++; *words && strchr(*words, '='); words++) do_deed(*words);
}

static void run(char **words) {
  static volatile int sink;
  do_part(words, "each");
  if (*input == 'C') *(volatile int *)0 = 0;
  for (const char *letter = input; *letter; letter++) {
    if (*letter < '0') sink += 1;
    if (*letter > '9') sink *= 3;
    if (*letter > 'Z') sink ^= 5;
    if (*letter == 's') sink -= 7;
  }
}

#ifdef HARNESS
static char **arguments;

int LLVMFuzzerInitialize(int *count, char ***words) {
  arguments = *words;
  return 0;
}

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size, unsigned seed) {
  do_deed(getenv("DEEDS_OF_MUTATOR"));
  if (size) data[0] = 'a' + seed % 26;
  return size;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  *input = size ? (char)data[0] : 0;
  run(arguments);
  return 0;
}
#else
// The input is in the file that follows the word `input`, or on stdin.
static void read_input(char **words) {
  while (*words && strcmp(*words, "input")) words++;
  int fd = *words ? open(words[1], O_RDONLY) : STDIN_FILENO;
  memset(input, 0, sizeof input);
  if (read(fd, input, sizeof input - 1) < 0) abort();
  if (*words) close(fd);
}

int main(int count, char **words) {
  do_part(words, "start");
#ifdef DEFERRED
  __AFL_INIT();
#endif
#ifdef PERSISTENT
  while (__AFL_LOOP(1000000))
#endif
  {
    read_input(words);
    run(words);
  }
}
#endif
