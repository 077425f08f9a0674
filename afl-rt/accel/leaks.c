#include "leaks.h"

#include <stdlib.h>

#include "batch.h"
#include "ring.h"
#include "system.h"

EXPORTED __attribute__((weak)) int __lsan_do_recoverable_leak_check(void);
EXPORTED __attribute__((weak)) int __sanitizer_install_malloc_and_free_hooks(
    void (*on_malloc)(const volatile void *, size_t), void (*on_free)(const volatile void *));

enum { WIPED_STACK_BYTES = 16 << 10 };

// Blocks allocated less blocks freed, during this input.
static long growth;
static bool is_owed;
static long own_pid;
static uint64_t rests_until;

static void on_malloc(const volatile void *block, size_t size) {
  (void)block, (void)size;
  __atomic_add_fetch(&growth, 1, __ATOMIC_RELAXED);
}

// LSan without ASan calls this for free(NULL) too.
static void on_free(const volatile void *block) {
  if (block) __atomic_sub_fetch(&growth, 1, __ATOMIC_RELAXED);
}

// The checker would take a stale pointer in its own frames for a reference.
__attribute__((noinline)) static void wipe_stack(void) {
  uint8_t stack[WIPED_STACK_BYTES];
  zero_bytes(stack, sizeof stack);
}

static void check_now(void) {
  batch_end();
  ring->report.busy = RING_MAGIC;
  uint64_t started = nanoseconds();
  wipe_stack();
  if (__lsan_do_recoverable_leak_check()) {
    ring->report.leaked = RING_MAGIC;
    abort();
  }
  uint64_t took = nanoseconds() - started;
  rests_until = started + took * 100 / ring->order.leak_check_percent;
  is_owed = false;
  ring->report.busy = 0;
}

// It comes before the sanitizer's own, which would not tell rfuzz that the cause was a leak.
static void check_at_exit(void) {
  if (SYS_PLAIN(getpid) == own_pid) check_now();
}

void leaks_start(void) {
  if (!ring->order.leak_check_percent || !__lsan_do_recoverable_leak_check ||
      !__sanitizer_install_malloc_and_free_hooks)
    return;
  own_pid = SYS_PLAIN(getpid);
  __sanitizer_install_malloc_and_free_hooks(on_malloc, on_free);
  (void)atexit(check_at_exit);
}

// A check takes milliseconds, so only an input that kept memory gets one. Where most do, as with a
// cache, checks are put off to stay within their share. An input that runs alone is not put off.
void leaks_check(void) {
  bool has_grown = __atomic_exchange_n(&growth, 0, __ATOMIC_RELAXED) > 0;
  is_owed |= has_grown;
  if (!is_owed) return;
  bool is_urgent = (ring->order.wants & WANT_TIME) || ring->order.leak_check_percent >= 100;
  if ((has_grown && is_urgent) || nanoseconds() >= rests_until) check_now();
}
