// What an instrumented module (the program, or a shared library) and the runtime's core share.
//
// Each module links its own hidden copy of the hooks, so calls to them are direct and no version
// script can cut them off. Only the program has the core, which gives each a part of the map.
#ifndef RFUZZ_MODULE_H
#define RFUZZ_MODULE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define EXPORTED __attribute__((visibility("default")))
#define HIDDEN __attribute__((visibility("hidden")))
#define WEAK __attribute__((weak))

// Puts a string in the binary for a fuzzer to find, whatever the linker collects.
#define KEEP_SIGNATURE(text) __asm__ volatile("" : : "r"(text))

// The map size that fuzzers assume when they are told none.
enum { CLASSIC_MAP_LEN = 1 << 16 };

// Libraries and programs are built apart, so a change here needs new names for the two functions.
struct module {
  // Until the module is placed, every hit lands on one idle byte. Inline counters read this
  // field, so it stays first.
  uint8_t *map;
  // The compare log, or null.
  uint8_t *compares;
  // Surveys the module's code, and gives the number of counters that it wants.
  size_t (*measure)(void);
  // Spreads the module's edges over `len` counters, from `first` on.
  void (*place)(size_t first, size_t len);
  // Forgets the last block, so that a run's first edge does not depend on the run before.
  void (*start_run)(void);
  // Known after `measure`.
  bool calls_dlopen;
  // The core's own.
  size_t len;
  struct module *next;
};

// Weak, so that an instrumented library still loads in a program that is not.
EXPORTED WEAK void __rfuzz_module_add_v1(struct module *module);
EXPORTED WEAK void __rfuzz_module_remove_v1(struct module *module);

#endif
