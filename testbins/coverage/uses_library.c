// Calls library.c: linked, or with -DLOADED through dlopen, and then only for some inputs.
#include <dlfcn.h>
#include <stdio.h>

void library_parse(int letter);
void library_extra(void);

int main(int argc, char **argv) {
  int letter = getchar();
#ifdef LOADED
  if (letter == 'x' && argc > 1) {
    void *library = dlopen(argv[1], RTLD_NOW);
    ((void (*)(int))dlsym(library, "library_parse"))(letter);
    dlclose(library);
  }
#else
  (void)argc, (void)argv;
  library_parse(letter);
  if (letter == 'z') library_extra();  // call of extra
#endif
  return 0;
}
