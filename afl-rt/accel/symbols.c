#include "symbols.h"

#include <link.h>

#include "system.h"

enum { HIDDEN_VERSION = 0x8000 };

struct tables {
  const Elf64_Sym *symbols;
  const char *names;
  const uint16_t *versions;
  const uint32_t *hash, *gnu_hash;
};

static void *table_of(const struct link_map *object, int64_t tag) {
  for (const Elf64_Dyn *entry = object->l_ld; entry && entry->d_tag != DT_NULL; entry++) {
    uintptr_t address = entry->d_un.d_ptr;
    // The loader relocates these, unless the section is read-only.
    if (entry->d_tag == tag)
      return pointer(address + (address < object->l_addr ? object->l_addr : 0));
  }
  return NULL;
}

static bool defines(const struct tables *tables, uint32_t index, const char *name) {
  const Elf64_Sym *symbol = &tables->symbols[index];
  return symbol->st_shndx != SHN_UNDEF && ELF64_ST_BIND(symbol->st_info) != STB_LOCAL &&
         !(tables->versions && (tables->versions[index] & HIDDEN_VERSION)) &&
         same_text(tables->names + symbol->st_name, name);
}

// Each of these gives the symbol's index, or zero.
static uint32_t search_gnu_hash(const struct tables *tables, const char *name) {
  const uint32_t *header = tables->gnu_hash;
  uint32_t hash = 5381;
  for (const char *c = name; *c; c++) hash = hash * 33 + (uint8_t)*c;
  const uint32_t *buckets = header + 4 + (size_t)2 * header[2];
  const uint32_t *chains = buckets + header[0];
  for (uint32_t index = header[0] ? buckets[hash % header[0]] : 0; index; index++) {
    uint32_t link = chains[index - header[1]];
    if ((link | 1) == (hash | 1) && defines(tables, index, name)) return index;
    if (link & 1) break;
  }
  return 0;
}

static uint32_t search_all(const struct tables *tables, const char *name) {
  for (uint32_t index = 1; tables->hash && index < tables->hash[1]; index++)
    if (defines(tables, index, name)) return index;
  return 0;
}

static void *find_in(const struct link_map *object, const char *name) {
  struct tables tables = {table_of(object, DT_SYMTAB), table_of(object, DT_STRTAB),
                          table_of(object, DT_VERSYM), table_of(object, DT_HASH),
                          table_of(object, DT_GNU_HASH)};
  if (!tables.symbols || !tables.names) return NULL;
  uint32_t index = tables.gnu_hash ? search_gnu_hash(&tables, name) : search_all(&tables, name);
  if (!index) return NULL;
  const Elf64_Sym *symbol = &tables.symbols[index];
  void *address = pointer(object->l_addr + symbol->st_value);
  return ELF64_ST_TYPE(symbol->st_info) == STT_GNU_IFUNC ? call_resolver(address) : address;
}

// The loader lists objects in the order in which it searches them.
void *symbols_next(const char *name) {
  bool is_past_self = false;
  for (const struct link_map *object = _r_debug.r_map; object; object = object->l_next) {
    void *found = is_past_self ? find_in(object, name) : NULL;
    if (found) return found;
    is_past_self |= object->l_ld == _DYNAMIC;
  }
  return NULL;
}
