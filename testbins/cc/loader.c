// Loads the project's parser during each run, from the library that its argument names.
#include <dlfcn.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

int main(int argc, char **argv) {
  uint8_t data[64];
  void *library = argc > 1 ? dlopen(argv[1], RTLD_NOW) : NULL;
  if (!library) return 1;
  void (*parse)(const uint8_t *, size_t) = dlsym(library, "parse");
  parse(data, fread(data, 1, sizeof data, stdin));
  return dlclose(library);
}
