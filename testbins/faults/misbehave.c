// misbehave FILE HABIT [NOTE]: an ordinary program with a bad habit. NOTE is a file for the test.
#define _GNU_SOURCE
#include <libgen.h>
#include <limits.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "planted.h"

static const char *habit;
static const char *note_path = "/dev/null";

static int is(const char *name) { return strcmp(habit, name) == 0; }

static void append(const char *path, const char *line) {
  FILE *file = fopen(path, "a");
  if (!file) return;
  (void)fprintf(file, "%s\n", line);
  (void)fclose(file);
}

static void hang(void) {
  for (;;) pause();
}

static void ignore_signals(void) {
  for (int number = 1; number < NSIG; number++) (void)signal(number, SIG_IGN);
}

// Whatever survives to the next run leads it to the fault, or hides the fault from it.
static void spoil_input(char *path) {
  char other[PATH_MAX];
  (void)snprintf(other, sizeof other, "%s.other", path);
  if (is("grows-input")) append(path, "UUUU");
  if (is("moves-input")) (void)rename(path, other);
  if (is("replaces-input")) {
    append(other, "FUZZ");
    (void)rename(other, path);
  }
  if (is("deletes-input")) unlink(path);
  if (is("links-input") && unlink(path) == 0 && symlink(note_path, path) != 0) exit(1);
  if (is("blocks-input") && unlink(path) == 0) mkdir(path, 0700);
  if (is("deletes-folder") && unlink(path) == 0) rmdir(dirname(path));
}

static void flood(void) {
  static char noise[1 << 20];
  if (write(1, noise, sizeof noise) < 0 || write(2, noise, sizeof noise) < 0) abort();
}

// Leaves a process outside its session, which ignores every signal that it can.
static void leave_daemon(void) {
  int ready[2];
  if (pipe(ready) != 0) return;
  if (fork() == 0) {
    setsid();
    ignore_signals();
    close(ready[1]);
    hang();
  }
  close(ready[1]);
  char nothing = 0;
  if (read(ready[0], &nothing, 1) < 0) exit(1);
}

// Many short sleeps, so that time spent suspended brings the end no nearer.
static void dawdle(void) {
  for (int step = 0; step < 20; step++) usleep(5000);
}

static void describe_process(const char *path) {
  // Triage replays crashes with no forkserver, and must not replace the note.
  if (!getenv("__AFL_SHM_ID")) return;
  char draft[PATH_MAX];
  (void)snprintf(draft, sizeof draft, "%s.draft", note_path);
  FILE *note = fopen(draft, "w");
  if (!note) return;
  struct rlimit core;
  struct sigaction pipe_action;
  sigset_t blocked;
  cpu_set_t cores;
  getrlimit(RLIMIT_CORE, &core);
  sigaction(SIGPIPE, NULL, &pipe_action);
  sigprocmask(SIG_BLOCK, NULL, &blocked);
  sched_getaffinity(0, sizeof cores, &cores);
  (void)fprintf(note, "input=%s\nuid=%d\ngid=%d\n", path, (int)getuid(), (int)getgid());
  (void)fprintf(note, "core_limit=%ld\n", (long)core.rlim_cur);
  (void)fprintf(note, "cores=%d\ncore=%d\n", CPU_COUNT(&cores), sched_getcpu());
  (void)fprintf(note, "default_signals=%d\n",
                pipe_action.sa_handler == SIG_DFL && !sigismember(&blocked, SIGTERM));
  for (char **variable = environ; *variable; variable++) (void)fprintf(note, "%s\n", *variable);
  (void)fclose(note);
  (void)rename(draft, note_path);
}

static void note_signal(int number) {
  (void)number;
  if (mkdir(note_path, 0700) != 0) return;
}

static void fault(void) {
  if (is("kills-parent")) kill(getppid(), SIGKILL);
  if (is("kills-group")) kill(0, SIGKILL);
  if (is("stops-parent")) kill(getppid(), SIGSTOP);
  if (is("stops-itself")) (void)raise(SIGSTOP);
  if (is("ignores-signals") || is("catches-sigusr2")) {
    ignore_signals();
    (void)signal(SIGUSR2, note_signal);
    hang();
  }
  if (is("hangs-with-daemon")) {
    leave_daemon();
    append(note_path, "hanging");
    hang();
  }
  if (is("eats-memory")) {
    static void *volatile hoard;
    hoard = malloc((size_t)1 << 30);
    if (hoard) exit(0);
  }
  if (is("leaks")) {
    static void *volatile lost;
    for (int count = 0; count < 100; count++) lost = malloc(100);
    exit(lost == NULL);
  }
  if (strstr(habit, "-parent")) exit(0);
  abort();
}

int main(int argc, char **argv) {
  if (argc < 3) return 1;
  habit = argv[2];
  if (argc > 3) note_path = argv[3];
  int is_faulty = input_reaches_fault(argc, argv);

  if (is("describes-itself")) describe_process(argv[1]);
  if (is("floods")) flood();
  if (is("leaves-daemons")) leave_daemon();
  if (is("leaves-daemons") || is("dawdles")) append(note_path, "ran");
  if (is("dawdles")) {
    dawdle();
    return 0;
  }
  spoil_input(argv[1]);
  if (is_faulty) fault();
  return 0;
}
